"""The intercept and the covariates as columns of a linear model, for every native estimator."""
