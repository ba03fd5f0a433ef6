"""The interface between an estimator and everything that runs one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np
from scipy import special

from dgps import Dataset
from dgps.families import Array
from dgps.settings import Settings
from estimators.interface.messages import for_each_dataset
from estimators.interface.support import Support

Z95 = 1.959963984540054

GroupDraws = Literal["independent", "joint", "unrelated"]


@dataclass(frozen=True, eq=False)
class Estimate:
    """Estimates on the link scale, perhaps with pointwise 95% limits. Its arrays have one shape.

    Parameters
    ----------
    value : ndarray
        The estimates.
    lower, upper : ndarray, optional
        Their limits. Without them or `se`, the measures of intervals are n/a.
    se : ndarray, optional
        Their standard errors. Alone they give Wald limits; beside limits they may be NaN.
    intervals : mapping of str to (ndarray, ndarray), optional
        Further named intervals, as (lower, upper). A study scores each.

    Examples
    --------
    >>> Estimate.normal(np.array([0.5]), se=np.array([0.1])).lower.round(3)
    array([0.304])
    """

    value: Array
    lower: Array | None = None
    upper: Array | None = None
    se: Array | None = None
    intervals: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)

    @classmethod
    def normal(cls, value: Array, se: Array, **other_se: Array) -> "Estimate":
        """Make Wald intervals of `value` and `se`; each of `other_se` gives a further one."""
        others = {name: (value - Z95 * s, value + Z95 * s) for name, s in other_se.items()}
        return cls(value, value - Z95 * se, value + Z95 * se, se, others)


@dataclass(frozen=True, eq=False)
class Effects:
    """The effect of holding an exposure at each value of a grid, against a reference value.

    Parameters
    ----------
    cumulative : Estimate of shape (grid,)
        The effect of holding it there over all the lags.
    surface : Estimate of shape (grid, lags), optional
        The effect at each lag alone. Without it, the measures of the surface are n/a.
    parts : mapping of str to ndarray of shape (grid,), optional
        Named curves that add up to a cumulative curve of the model, for a study's report.

    Examples
    --------
    >>> from dgps import get_dgp
    >>> from estimators import get_estimator
    >>> data = get_dgp("dgp1", n=1000).simulate(np.random.default_rng(1))
    >>> fitted = get_estimator("dlnm").fit(data, seed=1)
    >>> effects = fitted.effects("x", np.array([10.0, 30.0]), reference=20.0)
    >>> effects.cumulative.value.shape, effects.surface.value.shape
    ((2,), (2, 15))
    """

    cumulative: Estimate
    surface: Estimate | None = None
    parts: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class ChiSquared:
    """A test whose statistic has a chi-squared distribution under its null hypothesis.

    Parameters
    ----------
    name : str
        What it tests, such as "modification by sex".
    statistic : float
    df : int
    i_squared : float, optional
        For a test of heterogeneity, the share of the variation that is beyond chance.

    Examples
    --------
    >>> round(ChiSquared("modification by sex", 3.84, df=1).p_value, 2)
    0.05
    """

    name: str
    statistic: float
    df: int
    i_squared: float | None = None

    @property
    def p_value(self) -> float:
        return float(special.chdtrc(self.df, self.statistic))


@dataclass(frozen=True, eq=False)
class Modification:
    """How an exposure's effect varies with another variable.

    Parameters
    ----------
    name : str
        That variable's.
    levels : mapping of str to Fitted
        The model at each of its chosen values, by the labels in `Modifier.at`.
    ratios : mapping of str to Fitted, optional
        Models whose effects are differences between those, by the names in `Modifier.ratios`.

    Examples
    --------
    >>> from dgps import get_dgp
    >>> from estimators import get_estimator
    >>> data = get_dgp("modified", n=1000).simulate(np.random.default_rng(1))
    >>> (by_age,) = get_estimator("dlnm").fit(data, seed=1).effect_modifications("x")
    >>> list(by_age.levels), list(by_age.ratios)
    (['younger', 'older'], ['older / younger'])
    """

    name: str
    levels: Mapping[str, "Fitted"]
    ratios: Mapping[str, "Fitted"] = field(default_factory=dict)


class Fitted(ABC):
    """A fitted model. Subclass it and write `effects`; the other methods are optional.

    Examples
    --------
    >>> from dgps import get_dgp
    >>> from estimators import get_estimator
    >>> data = get_dgp("dgp1", n=1000).simulate(np.random.default_rng(1))
    >>> fitted = get_estimator("dlnm").fit(data, seed=1)
    >>> rng = np.random.default_rng(2)
    >>> fitted.surface_draws("x", np.array([10.0, 30.0]), 20.0, 500, rng).shape
    (500, 2, 15)
    """

    @abstractmethod
    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        """Estimate the effect of an exposure, as contrasts on the link scale.

        Parameters
        ----------
        exposure : str
            Its name in the data.
        grid : ndarray of shape (grid,)
            The values to hold it at.
        reference : float
            The value that they are compared with.

        Returns
        -------
        Effects
        """

    def surface_estimate(self, exposure: str, values: Array, reference: float) -> Array | None:
        """The surface of `exposure` at `values` against `reference`, as an array (values, lags).

        Summaries ask for it at thousands of values, so override it if limits are slow to compute.
        It is None if the method gives no surface.
        """
        surface = self.effects(exposure, values, reference).surface
        return None if surface is None else surface.value

    def surface_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array | None:
        """Draw surfaces from the posterior, or from the estimate's sampling distribution.

        They give the limits of the minimum-risk exposure and of attributable figures.

        Parameters
        ----------
        exposure : str
            Its name in the data.
        values : ndarray of shape (values,)
            Any exposure values. A draw is joint over all of them, and over the lags.
        reference : float
            The value at which every draw is zero.
        count : int
            The number of draws.
        rng : numpy.random.Generator
            The only source of randomness.

        Returns
        -------
        ndarray of shape (count, values, lags), or None if the method has no draws
        """
        return None

    def _mixed_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array] | None:
        """`surface_draws` in factors, if it has few: (count, k) times (k, values, lags)."""
        return None

    def curve_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array | None:
        """Draw cumulative curves, (count, values). Write it for a method with no surface."""
        surfaces = self.surface_draws(exposure, values, reference, count, rng)
        return None if surfaces is None else surfaces.sum(axis=2)

    def lag_response(self, exposure: str, value: float, reference: float) -> Estimate | None:
        """The effect of `value` at each lag, (lags,). It is for a method with no surface."""
        return None

    def is_additive(self, exposure: str) -> bool:
        """Whether a method with no surface still has one in its model, summed over the lags.

        Only then do forward attributable fractions follow from its cumulative curve. A curve of
        the exposure's mean over its lags is not additive: it says little of a single day's value.
        """
        return False

    def history_effects(
        self, exposure: str, count: int, rng: np.random.Generator
    ) -> Sequence[Callable[[Array], Array]]:
        """For a method with no surface: the estimate and `count` draws of the exposure's term.

        Each takes histories (rows, lags) to their effects (rows,), up to a constant. They give
        the backward attributable fractions.
        """
        return ()

    def with_tail(self, exposure: str) -> "tuple[Fitted, range] | None":
        """The model over all the lags that it fitted, and those lags, if they pass the data's."""
        return None

    def effect_modifications(self, exposure: str) -> Sequence[Modification]:
        """How the effect of `exposure` varies: with the data's `modifier`, for example."""
        return ()

    def chi_squared_tests(self, exposure: str) -> Sequence[ChiSquared]:
        """Tests about the effect of `exposure`, such as of its modification or heterogeneity."""
        return ()

    def _dlnm_coefficients(self, exposure: str) -> Any:
        """The `DlnmCoefficients` of a spline model, or None."""
        return None

    def _typical_values(self, exposure: str) -> Array | None:
        """Evenly ranked quantiles of the exposures that its curve is of, if not the data's own."""
        return None

    def _group_draws(self) -> GroupDraws:
        """How its groups' draws may be added: as "independent", or as "joint" under one seed."""
        return "unrelated"

    def null_probability(self, exposure: str) -> float | None:
        """The posterior probability that `exposure` has no effect; None if an effect is assumed."""
        return None

    def no_effect_p_value(self, exposure: str) -> float | None:
        """The p value of the method's own test that `exposure` has no effect, if it has a test."""
        return None

    def covariate_effect(self, name: str, values: Array, reference: float) -> Estimate | None:
        """The effect of the covariate `name` at `values` against `reference`, or None."""
        return None

    def linear_predictor(self) -> Array | None:
        """Each row's fitted value on the link scale, with the offset; or None if it is not known.

        It has the shape of the data's `outcome`. It is NaN in rows that were not fitted, and
        infinite in a stratum whose outcome is constant. The model of one group has that group's
        rows, and the model of one outcome has the rows where that is known.
        """
        return None

    def of_group(self, name: str) -> "Fitted | None":
        """The model of one of the data's groups, or None if that has no effects of its own."""
        return None

    def of_outcome(self, name: str) -> "Fitted | None":
        """The model of one of several outcomes. A fit to such data is asked for nothing else."""
        return None

    def diagnostics(self) -> Mapping[str, Any]:
        """Numbers, text, arrays and tables to keep with the fit. It is called after `effects`."""
        return {}


@dataclass(frozen=True)
class Needs:
    """Where an estimator's fits can run, and how they are best scheduled.

    Parameters
    ----------
    r_packages : tuple of str, optional
        For an estimator that runs in R, the packages that it needs, perhaps none.
    gpu : bool, default False
        Whether it would use a GPU, through `fit_batch`. It must still run without one.
    seconds : float, default 1
        A rough time for one fit, which orders the work until fits have been timed.
    shares : str, optional
        Estimators with the same label run in one task, so that they can share work.
    memory_gb : float, optional
        The most that a process needs for a fit, in GiB. Without it, that is guessed from the data's
        size, and then measured. No more fits run side by side than a node's memory allows.
    only_in_batches : bool, default False
        A GPU is slower than a core for a lone fit, such as a table's, and so is not given one.

    Examples
    --------
    >>> from estimators import get_estimator
    >>> get_estimator("pdlnm", engine="r").needs().r_packages
    ('mgcv',)
    """

    r_packages: tuple[str, ...] | None = None
    gpu: bool = False
    seconds: float = 1.0
    shares: str | None = None
    memory_gb: float | None = None
    only_in_batches: bool = False


class Estimator(Settings):
    """A method with its settings. Subclass it and write `fit`; the other methods are optional.

    Annotated class attributes are its settings, which a study file may set.

    Attributes
    ----------
    version : int
        Raise it when a change alters results, so that old and new fits are never mixed.

    Examples
    --------
    >>> class Zero(Fitted):
    ...     def __init__(self, lags):
    ...         self.lags = lags
    ...
    ...     def effects(self, exposure, grid, reference):
    ...         curve, surface = np.zeros(len(grid)), np.zeros((len(grid), self.lags))
    ...         return Effects(Estimate.normal(curve, curve), Estimate.normal(surface, surface))
    >>> class Sceptic(Estimator):
    ...     def supported_data(self):
    ...         return Support(several_exposures=False)
    ...
    ...     def fit(self, data, seed):
    ...         return Zero(len(data.exposures["x"].lags))
    >>> from dgps import get_dgp
    >>> Sceptic().refusal(get_dgp("joint").simulate(np.random.default_rng(1)))
    'it does not support several exposures in one model'
    """

    version: ClassVar[int] = 1

    @abstractmethod
    def fit(self, data: Dataset, seed: int) -> Fitted:
        """Fit one dataset.

        Parameters
        ----------
        data : Dataset
            Each part of it must be used, or else refused through `supported_data` or `refusal`.
        seed : int
            The only source of randomness.

        Returns
        -------
        Fitted
        """

    def needs(self) -> Needs:
        """Where its fits can run, and roughly how long one takes."""
        return Needs()

    def warm_up(self) -> None:
        """Load and compile what `fit` needs. A worker calls it once, outside the timings."""

    def supported_data(self) -> Support:
        """The kinds of data that it can fit. Data of other kinds never reach it."""
        return Support()

    def refusal(self, data: Dataset) -> str | None:
        """Why it cannot fit `data`, or None. Override it for reasons such as their size."""
        return self.supported_data().refusal(data)

    def settings_for_tables(self) -> Mapping[str, Any]:
        """Settings that are known to be better than its source's defaults, which studies keep.

        A user's table gets each of them, unless the user states it or the data are then refused.
        """
        return {}

    def is_linear_beyond_data(self, exposure: str) -> bool:
        """Whether its curve for `exposure` goes on straight, so that a reference may lie there."""
        return False

    def fit_batch(self, data: Sequence[Dataset], seeds: Sequence[int], device: str) -> list[Fitted]:
        """Fit the replicates `data` with their `seeds` on a torch `device`, such as "cuda"."""
        return for_each_dataset(self.fit, data, seeds)

    def engines(self) -> Mapping[str, "Estimator"]:
        """This method on each engine that it has: "native", "r" or both."""
        return {"native" if self.needs().r_packages is None else "r": self}

    def engines_agree(self) -> bool:
        """Whether its engines fit the same model. If not, `auto` takes the native one."""
        return True
