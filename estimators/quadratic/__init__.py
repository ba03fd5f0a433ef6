"""A quadratic approximation to the log-likelihood of a surface, so that priors are cheap to try."""
