# The mixed DLNM by glmmTMB. Only `rows` enter the likelihood, each `counts` times.

fit <- function(data, target, size, rows, counts) {
  exposure <- data$exposures[[target]]
  lag <- matrix(1, length(exposure$lags))
  if (size[2] > 1) lag <- quantile_spline(exposure$lags, size[2], intercept = TRUE)(exposure$lags)
  exposures <- lapply(data$exposures, function(other) {
    means <- rowMeans(other$history)
    list(design = cbind(means - mean(means)) / stats::sd(means))
  })
  exposures[[target]] <- crossbasis(exposure, quantile_spline(exposure$series, size[1]), lag)

  random <- vapply(data$covariates, function(covariate) covariate$kind == "cluster", NA)
  covariates <- lapply(data$covariates, function(covariate) list(design = matrix(0, length(data$outcome), 0)))
  covariates[!random] <- covariate_terms(list(outcome = data$outcome, covariates = data$covariates[!random]))
  design <- bind_design(data, c(covariates, exposures))[rows, , drop = FALSE]

  # Orthonormal columns spare the optimiser most of its steps.
  decomposition <- qr(design)
  if (decomposition$rank < ncol(design)) stop("the model's columns are collinear")
  back <- backsolve(qr.R(decomposition), diag(sqrt(length(rows)), ncol(design)))

  # The formula holds names of our own, never the user's.
  groups <- sprintf("group%d", seq_len(sum(random)))
  frame <- data.frame(y = data$outcome[rows], shift = data$offset[rows], counts = counts)
  frame$x <- design %*% back
  frame[groups] <- lapply(data$covariates[random], function(covariate) factor(covariate$values[rows]))
  formula <- stats::reformulate(c("0", "x", "offset(shift)", sprintf("(1 | %s)", groups)), "y")
  family <- if (data$family == "poisson") stats::poisson() else glm_family(data)
  model <- glmmTMB::glmmTMB(formula, frame, family, weights = counts)

  deviations <- lapply(glmmTMB::VarCorr(model)$cond[groups], function(v) sqrt(v[1]))
  names(deviations) <- sprintf("sd of %s", names(data$covariates)[random])
  covariance <- back %*% stats::vcov(model)$cond %*% t(back)
  linear_model(covariates, exposures, drop(back %*% glmmTMB::fixef(model)$cond), covariance, deviations)
}

covariate_effect <- function(model, covariate, values, reference) {
  term <- model$covariates[[covariate]]
  if (!is.null(term$contrasts)) term_effects(term, values, reference)$cumulative
}
