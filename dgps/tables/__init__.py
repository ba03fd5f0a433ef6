"""A user's table, read into a `Dataset`."""
