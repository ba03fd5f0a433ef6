# The tensor product DLNM by mgcv::gam, which sums a smooth of matrices over their columns.

tensor_term <- function(smooth, lags) {
  at <- function(values, lag) {
    mgcv::PredictMat(smooth, stats::setNames(data.frame(values, lag), smooth$term))
  }
  list(
    design = at(0, lags[1]),
    contrasts = function(values, reference) {
      lapply(lags, function(lag) centred(function(x) at(x, lag), values, reference))
    }
  )
}

fit <- function(data, value_knots, lag_knots) {
  covariates <- covariate_terms(data)
  frame <- list(y = data$outcome, shift = data$offset, fixed = bind_design(data, covariates))
  smooths <- character()
  for (m in seq_along(data$exposures)) {
    history <- data$exposures[[m]]$history
    lags <- data$exposures[[m]]$lags
    frame[[paste0("x", m)]] <- history
    frame[[paste0("lag", m)]] <- matrix(lags, nrow(history), length(lags), byrow = TRUE)
    knots <- pmin(c(value_knots, lag_knots), c(length(unique(c(history))), length(lags)))
    smooths[m] <- sprintf("te(x%d, lag%d, bs = 'cr', k = c(%d, %d))", m, m, knots[1], knots[2])
  }
  model <- mgcv::gam(
    stats::reformulate(c("0", "fixed", smooths, "offset(shift)"), "y"),
    data = frame, family = glm_family(data), method = "REML", select = TRUE
  )
  linear_model(
    covariates, Map(tensor_term, model$smooth, lapply(data$exposures, `[[`, "lags")),
    stats::coef(model), model$Vp,
    list(dispersion = model$sig2, edf = sum(model$edf), smoothing = unname(model$sp))
  )
}
