# Model terms shared by the R engines. A term has a `design`, and `contrasts(values, reference)`,
# which gives one matrix per lag.

glm_family <- function(data) {
  switch(data$family,
    gaussian = stats::gaussian(),
    bernoulli = stats::binomial(),
    stats::quasipoisson()
  )
}

centred <- function(basis, values, reference) sweep(basis(values), 2, basis(reference)[1, ])

# Column (v, l), with l running fastest, sums over lags the product of the two marginal bases.
crossbasis <- function(exposure, value, lag) {
  at_values <- value(exposure$series)
  positions <- outer(exposure$ends, seq_along(exposure$lags) - 1, "-")
  blocks <- lapply(seq_len(ncol(at_values)), function(v) {
    matrix(at_values[, v][positions], nrow(positions)) %*% lag
  })
  list(
    design = do.call(cbind, blocks),
    contrasts = function(values, reference) {
      differences <- centred(value, values, reference)
      lapply(seq_len(nrow(lag)), function(j) differences %x% lag[j, , drop = FALSE])
    }
  )
}

natural_spline <- function(inner, limits, intercept = FALSE) {
  function(x) {
    columns <- splines::ns(x, knots = inner, Boundary.knots = limits, intercept = intercept)
    matrix(columns, length(x))
  }
}

# Tied knots are merged, so there may be fewer than `df` columns.
quantile_spline <- function(values, df, intercept = FALSE) {
  knots <- unique(stats::quantile(values, seq(0, 1, length.out = df + 1 - intercept), names = FALSE))
  natural_spline(knots[-c(1, length(knots))], range(knots), intercept)
}

covariate_spline <- function(covariate) {
  values <- if (is.null(covariate$knots_on)) covariate$values else covariate$knots_on
  if (is.null(covariate$degree)) {
    return(quantile_spline(values, covariate$df))
  }
  degree <- min(covariate$degree, covariate$df)
  knots <- unique(stats::quantile(values, seq(0, 1, length.out = covariate$df - degree + 2), names = FALSE))
  function(x) {
    matrix(splines::bs(x, knots = knots[-c(1, length(knots))], degree = degree, Boundary.knots = range(knots)), length(x))
  }
}

full_rank <- function(columns) {
  sizes <- svd(columns, 0, 0)$d
  length(sizes) == ncol(columns) && min(sizes) > 1e-7 * max(sizes)
}

# Equally spaced exposure knots and log-spaced lag knots. NULL if a margin is rank-deficient.
natural_crossbasis <- function(exposure, size) {
  limits <- range(exposure$series)
  lags <- exposure$lags
  if (diff(limits) == 0) {
    return(NULL)
  }
  value <- natural_spline(limits[1] + diff(limits) * seq_len(size[1] - 1) / size[1], limits)
  lag <- matrix(1, length(lags), size[2])
  if (size[2] > 1 && length(lags) > 1) {
    steps <- seq_len(size[2] - 2) * (1 + log(length(lags) - 1)) / (size[2] - 1)
    lag <- natural_spline(lags[1] + exp(steps - 1), range(lags), intercept = TRUE)(lags)
  }
  if (full_rank(lag) && full_rank(scale(value(exposure$series), scale = FALSE))) {
    crossbasis(exposure, value, lag)
  }
}

natural_terms <- function(data, sizes, which) {
  lapply(which, function(m) {
    term <- natural_crossbasis(data$exposures[[m]], sizes[m, ])
    if (is.null(term)) stop("the cross-basis of ", names(data$exposures)[m], " is not of full rank")
    term
  })
}

plain_term <- function(basis, values) {
  list(
    design = basis(values),
    contrasts = function(values, reference) list(centred(basis, values, reference))
  )
}

covariate_basis <- function(covariate) {
  values <- covariate$values
  if (diff(range(values)) == 0) {
    return(function(x) matrix(0, length(x), 0))
  }
  switch(covariate$kind,
    linear = function(x) cbind((x - mean(values)) / stats::sd(values)),
    smooth = ,
    trend = covariate_spline(covariate),
    function(x) outer(x, sort(unique(values))[-1], "==") + 0
  )
}

# A column that the intercept and the columns before it determine is dropped, as glm does.
covariate_terms <- function(data) {
  bases <- lapply(data$covariates, covariate_basis)
  values <- lapply(data$covariates, `[[`, "values")
  whole <- Map(plain_term, bases, values)
  decomposition <- qr(bind_design(data, whole), tol = 1e-5)
  kept <- decomposition$pivot[seq_len(decomposition$rank)] - 1
  widths <- vapply(whole, function(term) ncol(term$design), 0)
  Map(function(basis, covariate_values, before, width) {
    columns <- which((before + seq_len(width)) %in% kept)
    plain_term(function(x) basis(x)[, columns, drop = FALSE], covariate_values)
  }, bases, values, cumsum(widths) - widths, widths)
}

bind_design <- function(data, terms) {
  do.call(cbind, c(list(rep(1, length(data$outcome))), unname(lapply(terms, `[[`, "design"))))
}

# Coefficients are for the intercept, then the covariates, then the exposures.
linear_model <- function(covariates, exposures, coefficients, covariance, diagnostics) {
  terms <- c(covariates, exposures)
  last <- 1
  for (k in seq_along(terms)) {
    columns <- last + seq_len(ncol(terms[[k]]$design))
    last <- last + length(columns)
    terms[[k]]$coefficients <- coefficients[columns]
    terms[[k]]$covariance <- covariance[columns, columns, drop = FALSE]
  }
  list(
    covariates = terms[seq_along(covariates)],
    exposures = terms[length(covariates) + seq_along(exposures)],
    diagnostics = diagnostics
  )
}

term_effects <- function(term, values, reference) {
  by_lag <- term$contrasts(values, reference)
  estimate <- function(j) drop(j %*% term$coefficients)
  se <- function(j) sqrt(pmax(rowSums((j %*% term$covariance) * j), 0))
  over_lags <- function(f) do.call(cbind, lapply(by_lag, f))
  total <- Reduce(`+`, by_lag)
  list(
    cumulative = list(estimate = estimate(total), se = se(total)),
    surface = list(estimate = over_lags(estimate), se = over_lags(se))
  )
}

effects <- function(model, exposure, grid, reference) {
  term_effects(model$exposures[[exposure]], grid, reference)
}

# An array (count, values, lags), from the normal distribution of the coefficients.
surface_draws <- function(model, exposure, values, reference, count) {
  term <- model$exposures[[exposure]]
  parts <- eigen(term$covariance, symmetric = TRUE)
  noise <- matrix(stats::rnorm(length(parts$values) * count), ncol = count)
  drawn <- term$coefficients + parts$vectors %*% (sqrt(pmax(parts$values, 0)) * noise)
  by_lag <- term$contrasts(values, reference)
  flat <- unlist(lapply(by_lag, function(j) crossprod(drawn, t(j))), use.names = FALSE)
  array(flat, c(count, length(values), length(by_lag)))
}

covariate_effect <- function(model, covariate, values, reference) {
  term_effects(model$covariates[[covariate]], values, reference)$cumulative
}

diagnostics <- function(model) model$diagnostics
