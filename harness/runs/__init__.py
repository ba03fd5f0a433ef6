"""A study or a table's fit, bound to its folder: what is stored, and what is left to do."""
