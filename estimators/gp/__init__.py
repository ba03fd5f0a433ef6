"""The DLNM as a Gaussian process over exposure and lag."""
