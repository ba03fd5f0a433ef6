# Existing code for the package dlnm, as an estimator.

refusal <- function(data, settings) {
  if (length(data$exposures) > 1 || length(data$covariates)) "it takes one exposure and no covariates"
}

fit <- function(data, settings) {
  family <- switch(data$family, gaussian = gaussian(), bernoulli = binomial(), quasipoisson())
  x <- data$exposures[[1]]
  cb <- dlnm::crossbasis(x$history,
    lag = x$window,
    argvar = list(fun = "ns", df = if (is.null(settings$df)) 4 else settings$df),
    arglag = list(fun = "ns", df = min(4, length(x$lags)))
  )
  list(cb = cb, glm = glm(outcome ~ cb + offset(offset), family, data$table))
}

effects <- function(model, exposure, grid, reference) {
  cb <- model$cb
  dlnm::crosspred(cb, model$glm, at = grid, cen = reference)
}
