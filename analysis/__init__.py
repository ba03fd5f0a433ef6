"""Arrow tables in; measures with Monte Carlo standard errors, tables and figures out."""

from analysis.measures.summary import summarise
from analysis.results import Results

__all__ = ["Results", "summarise"]
