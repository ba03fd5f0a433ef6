"""The tables, figures and findings of a Monte Carlo study."""
