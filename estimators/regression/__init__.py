"""The regression core: all of a model but its surfaces, for every native estimator.

    g(E y) = offset + Z gamma + X beta

Z has the intercept, the covariates and any strata (`covariates`). A method supplies X, the columns
of its exposure-lag surfaces, and a prior for beta.

`working` expands the likelihood, `profile` eliminates gamma, and `dispersion` estimates the scale.
`newton` maximises the likelihood: over both parts in `glm`, or over gamma alone in `covariate_fit`.
`expansion` serves samplers that need a Gaussian likelihood. `fitted` gives the effects.
"""
