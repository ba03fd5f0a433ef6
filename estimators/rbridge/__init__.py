"""Calling R through rpy2. Only `session` imports rpy2, which starts R in the process."""
