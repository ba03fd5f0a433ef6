"""Arrow tables in; measures with Monte Carlo standard errors, tables and figures out."""

from analysis.results import Results
from analysis.summary import summarise

__all__ = ["Results", "summarise"]
