"""Spline bases, cross-bases and the GLM fit that the native DLNMs share."""
