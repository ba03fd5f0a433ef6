"""The default `stacked`: an average over families of priors for the surface."""
