"""Arrow tables in; measures with Monte Carlo standard errors, tables and figures out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from analysis.measures.summary import summarise
    from analysis.results import Results

__all__ = ["Results", "summarise"]

# Loaded on first use, so that a process that needs one room does not wait for pandas.
_MODULES = {"Results": "results", "summarise": "measures.summary"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'analysis' has no attribute {name!r}")
    return getattr(import_module(f"analysis.{_MODULES[name]}"), name)
