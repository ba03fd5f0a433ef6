"""The DLNM that is a Bayesian sum of a few simple shapes."""
