# The cross-basis DLNM by stats::glm.fit. `sizes` has a row (exposure df, lag df) per exposure.

fit_design <- function(data, design) {
  stats::glm.fit(design, data$outcome,
    offset = data$offset, family = glm_family(data),
    control = list(epsilon = 1e-10, maxit = 100)
  )
}

pearson_dispersion <- function(data, model) {
  if (data$family == "bernoulli") {
    return(1)
  }
  mu <- model$fitted.values
  sum((data$outcome - mu)^2 / model$family$variance(mu)) / model$df.residual
}

log_likelihood <- function(data, model) {
  y <- data$outcome
  mu <- model$fitted.values
  sum(switch(data$family,
    gaussian = stats::dnorm(y, mu, sqrt(mean((y - mu)^2)), log = TRUE),
    bernoulli = stats::dbinom(y, 1, mu, log = TRUE),
    stats::dpois(y, mu, log = TRUE)
  ))
}

# A column (log-likelihood, dispersion) per candidate for exposure `target`; NaN if rank-deficient.
search <- function(data, sizes, target, candidates) {
  others <- natural_terms(data, sizes, seq_along(data$exposures)[-target])
  fixed <- bind_design(data, c(covariate_terms(data), others))
  apply(candidates, 1, function(size) {
    term <- natural_crossbasis(data$exposures[[target]], size)
    if (is.null(term) || ncol(fixed) + ncol(term$design) >= nrow(fixed)) {
      return(c(NaN, NaN))
    }
    model <- fit_design(data, cbind(fixed, term$design))
    if (anyNA(model$coefficients)) {
      return(c(NaN, NaN))
    }
    c(log_likelihood(data, model), pearson_dispersion(data, model))
  })
}

fit <- function(data, sizes) {
  covariates <- covariate_terms(data)
  exposures <- natural_terms(data, sizes, seq_along(data$exposures))
  design <- bind_design(data, c(covariates, exposures))
  model <- fit_design(data, design)
  if (anyNA(model$coefficients)) stop("the model's columns are collinear")
  dispersion <- pearson_dispersion(data, model)
  # glm.fit's own decomposition has the weights from before its last step.
  weighted <- design * sqrt(model$family$variance(model$fitted.values))
  covariance <- dispersion * chol2inv(qr.R(qr(weighted, tol = 0)))
  linear_model(covariates, exposures, model$coefficients, covariance, list(dispersion = dispersion))
}
