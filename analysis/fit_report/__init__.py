"""The tables and figures of a fit to one table of data."""
