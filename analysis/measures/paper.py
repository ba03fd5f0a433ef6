"""Our figures beside those of Helmersson, Pandey, Olivetti and Raffetti.

paper_tables.csv holds the numbers of their result tables, unscaled.
"""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from analysis.measures.summary import COLUMNS

REPLICATES = {"main": 200, "ablation": 50, "exu": 50, "joint": 50}
JUDGED = ("rmse", "coverage", "coverage_laplace")

# Half a unit in the last place that the paper prints.
_ROUNDING = {
    "rmse": 5e-5,
    "coverage": 5e-4,
    "coverage_laplace": 5e-4,
    "bias2": 5e-8,
    "variance": 5e-8,
    "width": 5e-4,
    "relative_rmse": 5e-3,
}


@dataclass(frozen=True)
class PaperDesign:
    """One of the paper's studies, and the DGPs and estimators here that have its settings."""

    study: str
    dgps: Collection[str]
    estimators: Collection[str]


def beside_paper(ours: pd.DataFrame, design: PaperDesign) -> pd.DataFrame:
    """Our figures beside the paper's, each with a z-score.

    z = (ours - paper) / sqrt(MCSE^2 + paper's MCSE^2), after taking off the paper's rounding.

    Where the paper prints no MCSE, ours stands in for it, scaled to the paper's replicates.
    """
    paper = pd.read_csv(Path(__file__).with_name("paper_tables.csv"))
    paper = paper[paper.study == design.study].drop(columns="study")
    paper = paper.rename(columns={"value": "paper", "mcse": "paper_mcse"})
    chosen = ours.dgp.isin(design.dgps) & ours.estimator.isin(design.estimators)
    ours = ours[chosen].drop(columns=["group", "outcome"], errors="ignore")
    both = ours.merge(paper, on=list(COLUMNS[1:]))
    rounding, gap = both.metric.map(_ROUNDING).astype(float), both.value - both.paper
    theirs = both.paper_mcse.fillna(both.mcse * np.sqrt(both.replicates / REPLICATES[design.study]))
    combined = np.hypot(both.mcse, np.maximum(theirs, rounding * both.paper_mcse.notna()))
    return both.assign(z=np.sign(gap) * (gap.abs() - rounding).clip(lower=0) / combined)


def judged(comparison: pd.DataFrame) -> pd.DataFrame:
    """The RMSE and coverage cells that have a z-score."""
    return comparison[comparison.metric.isin(JUDGED) & comparison.z.notna()]
