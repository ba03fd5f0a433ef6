"""Fitting any estimator by group, by outcome or by adjustment set; and the built-ins' base."""
