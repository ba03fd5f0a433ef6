"""The interface of a data-generating process."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from dgps.dataset import Dataset
from dgps.families import Array
from dgps.settings import Settings


class DGP(Settings):
    """A data-generating process: it draws datasets whose true exposure-lag surfaces are known.

    Subclass it, and write `simulate` and `surface`. Annotated class attributes are its settings,
    which a study file may set.

    Attributes
    ----------
    version : int
        Raise it when a change alters the data, so that old and new fits are never mixed.
    resamples : bool
        Whether two replicates may be the same dataset by chance. Otherwise that is refused.

    Examples
    --------
    >>> from dgps import Exposure
    >>> class Cohort(DGP):
    ...     slope: float = 0.1
    ...
    ...     def surface(self, exposure, x, lags):
    ...         return self.slope * x * (lags < 2)
    ...
    ...     def simulate(self, rng):
    ...         x = rng.normal(size=(500, 4))
    ...         y = rng.normal(self.slope * x[:, :2].sum(axis=1))
    ...         return Dataset(y, {"x": Exposure.from_history(x, range(4))}, "gaussian")
    >>> Cohort(slope=0.3).simulate(np.random.default_rng(1)).n
    500
    """

    version: ClassVar[int] = 1
    resamples: ClassVar[bool] = False
    interior_quantiles: ClassVar[tuple[float, float]] = (0.05, 0.95)
    """The exposure's quantiles between which the interior region lies, unless a study says."""

    @abstractmethod
    def simulate(self, rng: np.random.Generator) -> Dataset:
        """Draw one `Dataset`, with the generator `rng` as the only source of randomness."""

    @abstractmethod
    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        """The true effect f(x, lag) on the link scale. It need not be centred.

        Parameters
        ----------
        exposure : str
            The exposure's name.
        x : ndarray of shape (values, 1)
        lags : ndarray of shape (lags,)

        Returns
        -------
        ndarray that broadcasts to (values, lags)
        """

    def surface_of(
        self, exposure: str, x: Array, lags: Array, group: str | None, outcome: str | None
    ) -> Array:
        """The true effect in one of the data's groups, or on one of several outcomes.

        `group` is None for the overall effect, and `outcome` for data with only one. The rest is
        as in `surface`, which is the default for all.
        """
        return self.surface(exposure, x, lags)

    def grid(self, exposure: str) -> tuple[Array, float] | None:
        """The values to score `exposure` at, and its reference; None takes them from the data."""
        return None


class CurveDGP(DGP):
    """A DGP whose lags do not act one by one, so that it has a true curve and no true surface.

    Subclass it, and write `simulate` and `curve`. A study scores only the cumulative curve.

    Examples
    --------
    >>> from dgps import Exposure
    >>> class OfTheMean(CurveDGP):
    ...     def curve(self, exposure, x):
    ...         return np.maximum(x, 0)
    ...
    ...     def simulate(self, rng):
    ...         x = Exposure.from_history(rng.normal(size=(500, 4)), range(4))
    ...         y = rng.normal(self.curve("x", x.history.mean(axis=1)))
    ...         return Dataset(y, {"x": x}, "gaussian")
    >>> OfTheMean().simulate(np.random.default_rng(1)).n
    500
    """

    @abstractmethod
    def curve(self, exposure: str, x: Array) -> Array:
        """The true effect of holding `exposure` at each value `x` over all its lags.

        It is on the link scale, has the shape of `x`, and need not be centred.
        """

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        """An error, since there is no true surface."""
        raise TypeError(f"{type(self).__name__} has a true curve, and no true surface")


class FiniteDGP(DGP):
    """A DGP whose replicates are not random, but a list of datasets that are each used once."""

    @abstractmethod
    def dataset(self, replicate: int) -> Dataset:
        """The dataset of this number, counting from 0."""

    def simulate(self, rng: np.random.Generator) -> Dataset:
        return self.dataset(0)
