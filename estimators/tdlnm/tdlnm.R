# The treed DLNM by dlmtree, for exposure `target`; the other exposures are fixed effects.

# `index` is the paper's linear trend, or empty. `sizes` has a row for each exposure's cross-basis.
fit <- function(data, response, index, target, sizes, settings) {
  others <- natural_terms(data, sizes, seq_along(data$exposures)[-target])
  fixed <- bind_design(data, c(covariate_terms(data), others))[, -1, drop = FALSE]
  if (length(index)) fixed <- cbind(index, fixed)
  # dlmtree adds the intercept, and needs one more column at least. Noise adjusts for nothing.
  if (!ncol(fixed)) fixed <- cbind(stats::rnorm(length(response)))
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

surface_draws <- function(model, exposure, values, reference, count) NULL

covariate_effect <- function(model, covariate, values, reference) NULL

diagnostics <- function(model) list(mean_leaves = mean(model$termNodes))
