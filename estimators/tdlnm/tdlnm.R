# The treed DLNM by dlmtree, for exposure `target`; the other exposures are fixed effects.

fit <- function(data, response, target, settings) {
  lag_counts <- vapply(data$exposures, function(x) length(x$lags), 0)
  sizes <- cbind(settings$adjust_df, pmin(settings$adjust_df, lag_counts))
  others <- natural_terms(data, sizes, seq_along(data$exposures)[-target])
  fixed <- bind_design(data, c(covariate_terms(data), others))
  # dlmtree adds the intercept, and needs one more column at least: a linear index takes its place.
  if (any(vapply(data$covariates, function(x) x$kind == "trend", NA))) {
    fixed <- fixed[, -1, drop = FALSE]
  } else {
    fixed[, 1] <- seq(-1, 1, length.out = length(response))
  }
  colnames(fixed) <- paste0("z", seq_len(ncol(fixed)))
  dlmtree::dlmtree(
    stats::reformulate(colnames(fixed), "y"),
    data = data.frame(y = response, fixed),
    exposure.data = data$exposures[[target]]$history,
    dlm.type = "nonlinear", family = "gaussian",
    control.tdlnm = list(exposure.splits = settings$splits),
    control.mcmc = list(
      n.trees = settings$trees, n.burn = settings$burn,
      n.iter = settings$iterations, n.thin = settings$thin
    ),
    control.diagnose = list(verbose = FALSE)
  )
}

effects <- function(model, exposure, grid, reference) {
  # summary() sorts the grid, and drops what lies outside Xrange.
  values <- sort(unique(c(grid, reference)))
  model$Xrange <- range(model$Xrange, values)
  # dlmtree has a generic of its own by this name, which base R's does not dispatch to.
  summarise <- get("summary", asNamespace("dlmtree"))
  result <- summarise(model, pred.at = values, cenval = reference, verbose = FALSE)
  rows <- match(grid, values)
  curve <- result$cumulative.effect[rows, ]
  pick <- function(table) table[rows, , drop = FALSE]
  list(
    cumulative = list(estimate = curve$mean, lower = curve$lower, upper = curve$upper),
    surface = list(
      estimate = pick(result$matfit), lower = pick(result$cilower), upper = pick(result$ciupper)
    )
  )
}

covariate_effect <- function(model, covariate, values, reference) NULL

diagnostics <- function(model) list(mean_leaves = mean(model$termNodes))
