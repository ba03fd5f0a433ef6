"""Many places: a shared surface, and a shrunken deviation from it in each group."""
