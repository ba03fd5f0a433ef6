"""The DLNM as a tensor product smooth with shrinkage, as mgcv fits it."""
