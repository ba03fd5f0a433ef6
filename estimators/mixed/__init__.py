"""The cross-basis DLNM with random intercepts, which the paper fits to its survey."""
