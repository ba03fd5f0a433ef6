"""The two-stage design: a DLNM in each group, pooled by multivariate meta-analysis."""
