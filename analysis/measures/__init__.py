"""Numbers: performance measures with their standard errors, and published quantities."""
