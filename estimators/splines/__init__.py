"""Spline bases and cross-bases."""
