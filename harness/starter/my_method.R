# An estimator of your own, in R: a spline of the mean exposure over the lags.

# data has outcome, family, offset, covariates and exposures; each exposure has history (a matrix,
# rows by lags), lags and window (the first and last lag). data$table has them all as a data frame.
# settings holds the other keys of the estimator's table in study.toml.
# Use each part of the data, or decline the data here with a reason.
refusal <- function(data, settings) {
  if (length(data$exposures) > 1 || length(data$covariates)) "it takes one exposure and no covariates"
}

fit <- function(data, settings) {
  family <- switch(data$family, gaussian = gaussian(), bernoulli = binomial(), quasipoisson())
  history <- data$exposures[[1]]$history
  basis <- splines::ns(rowMeans(history), df = if (is.null(settings$df)) 4 else settings$df)
  model <- glm(data$outcome ~ basis, family = family, offset = data$offset)
  list(basis = basis, beta = coef(model)[-1], vcov = vcov(model)[-1, -1], lags = ncol(history))
}

# exposure is a position in data$exposures. The names are those of dlnm's crosspred, whose result
# can be returned as it is: see my_dlnm.R. Only allfit, the cumulative curve, is required.
effects <- function(model, exposure, grid, reference) {
  rows <- sweep(predict(model$basis, grid), 2, predict(model$basis, reference))
  estimate <- drop(rows %*% model$beta)
  se <- sqrt(rowSums((rows %*% model$vcov) * rows))
  spread <- function(x) matrix(x / model$lags, length(grid), model$lags)
  list(allfit = estimate, allse = se, matfit = spread(estimate), matse = spread(se))
}
