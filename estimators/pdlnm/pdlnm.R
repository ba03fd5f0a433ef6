# The penalised DLNM by mgcv::gam. A value_df of 1 is a straight line.

p_spline <- function(limits, count) {
  limits <- limits + c(-1, 1) * 0.001 * diff(limits)
  knots <- limits[1] + diff(limits) / (count - 3) * (-3:count)
  function(x) splines::splineDesign(knots, x, ord = 4, outer.ok = TRUE)
}

second_differences <- function(count) crossprod(diff(diag(count), differences = 2))

unit_penalty <- function(penalty) {
  penalty / eigen(penalty, symmetric = TRUE, only.values = TRUE)$values[1]
}

penalised_crossbasis <- function(exposure, value_df, lag_df, lag_ridge) {
  lags <- exposure$lags
  lag_df <- min(lag_df, length(lags))
  lag <- if (lag_df < 4) diag(lag_df) else p_spline(range(lags), lag_df)(lags)
  series <- exposure$series
  if (value_df == 1) {
    term <- crossbasis(exposure, function(x) cbind((x - mean(series)) / stats::sd(series)), lag)
    penalties <- list()
  } else {
    with_intercept <- p_spline(range(series), value_df + 1)
    term <- crossbasis(exposure, function(x) with_intercept(x)[, -1, drop = FALSE], lag)
    penalties <- list(second_differences(value_df + 1)[-1, -1] %x% diag(lag_df))
  }
  if (lag_df > 2) penalties <- c(penalties, list(diag(value_df) %x% second_differences(lag_df)))
  late <- seq_len(lag_df) > lag_df - max(floor(lag_ridge * lag_df + 1e-9), 2)
  if (lag_ridge > 0) penalties <- c(penalties, list(diag(value_df) %x% diag(late + 0, lag_df)))
  term$penalties <- lapply(penalties, unit_penalty)
  term
}

fit <- function(data, value_df, lag_df, lag_ridge) {
  covariates <- covariate_terms(data)
  exposures <- lapply(data$exposures, penalised_crossbasis, value_df, lag_df, lag_ridge)
  labels <- paste0("cb", seq_along(exposures))
  frame <- c(
    list(y = data$outcome, shift = data$offset, fixed = bind_design(data, covariates)),
    stats::setNames(lapply(exposures, `[[`, "design"), labels)
  )
  penalties <- Filter(length, stats::setNames(lapply(exposures, `[[`, "penalties"), labels))
  model <- mgcv::gam(
    stats::reformulate(c("0", "fixed", labels, "offset(shift)"), "y"),
    data = frame, family = glm_family(data), method = "REML",
    paraPen = if (length(penalties)) penalties
  )
  linear_model(
    covariates, exposures, stats::coef(model), model$Vp,
    list(dispersion = model$sig2, edf = sum(model$edf), smoothing = unname(model$sp))
  )
}
