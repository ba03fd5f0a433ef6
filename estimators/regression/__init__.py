"""Fitting a generalised linear model, and the effects of one that has cross-bases."""
