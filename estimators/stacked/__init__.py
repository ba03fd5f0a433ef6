"""A weighted combination of estimators."""
