"""The penalised DLNM: P-spline margins, with smoothing parameters by REML."""
