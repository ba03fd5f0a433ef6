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
    y * log(mu) - mu - lgamma(y + 1)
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

fit <- function(data, sizes) fit_terms(data, natural_terms(data, sizes, seq_along(data$exposures)))

# A margin's columns, without an intercept; see `Margin` in Python.
margin_basis <- function(margin) {
  knots <- margin$knots
  limits <- c(margin$low, margin$high)
  function(x) {
    below <- pmax(-outer(x, knots, "-"), 0)
    above <- pmax(outer(x, knots, "-"), 0)
    columns <- switch(margin$kind,
      natural = natural_spline(knots, limits)(x),
      # bs() warns of values beyond the limits, which the caller has been told of already.
      bspline = suppressWarnings(splines::bs(x, knots = knots, degree = margin$degree, Boundary.knots = limits)),
      linear = (x - limits[1]) / diff(limits),
      polynomial = outer((x - limits[1]) / diff(limits), seq_len(margin$degree), "^"),
      integer = outer(x, limits[1] + seq_len(diff(limits)), "==") + 0,
      threshold = switch(margin$side, above = above, below = below, cbind(below[, 1], above[, length(knots)])),
      strata = outer(findInterval(x, knots), seq_along(knots), "==") + 0
    )
    matrix(columns, length(x))
  }
}

# The lag margin gets any intercept, and is then reduced to full rank.
fit_margins <- function(data, margins) {
  fit_terms(data, Map(function(exposure, margin) {
    lag <- svd(cbind(if (margin$lag$intercept) 1, margin_basis(margin$lag)(exposure$lags)))
    crossbasis(exposure, margin_basis(margin$value), lag$u[, lag$d > 1e-7 * lag$d[1], drop = FALSE])
  }, data$exposures, margins))
}

fit_terms <- function(data, exposures) {
  covariates <- covariate_terms(data)
  design <- bind_design(data, c(covariates, exposures))
  model <- fit_design(data, design)
  if (anyNA(model$coefficients)) stop("the model's columns are collinear")
  dispersion <- pearson_dispersion(data, model)
  # glm.fit's own decomposition has the weights from before its last step.
  weighted <- design * sqrt(model$family$variance(model$fitted.values))
  covariance <- dispersion * chol2inv(qr.R(qr(weighted, tol = 0)))
  linear_model(covariates, exposures, model$coefficients, covariance, list(dispersion = dispersion))
}
