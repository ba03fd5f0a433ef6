"""The interface between an estimator and everything that runs one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from dgps import Dataset
from dgps.families import Array
from dgps.settings import Settings
from estimators.support import Support

Z95 = 1.959963984540054


@dataclass(frozen=True, eq=False)
class Estimate:
    """Estimates on the link scale with pointwise 95% limits, all of one shape.

    `intervals` holds any further intervals, as name: (lower, upper).
    """

    value: Array
    lower: Array
    upper: Array
    se: Array | None = None
    intervals: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)

    @classmethod
    def normal(cls, value: Array, se: Array, **other_se: Array) -> "Estimate":
        """Wald intervals; each keyword gives the standard error of a further named one."""
        others = {name: (value - Z95 * s, value + Z95 * s) for name, s in other_se.items()}
        return cls(value, value - Z95 * se, value + Z95 * se, se, others)


@dataclass(frozen=True, eq=False)
class Effects:
    """Contrasts against the reference value: cumulative is (grid,), surface is (grid, lags).

    `parts` may hold named curves (grid,) that add up to a cumulative curve of the model.
    """

    cumulative: Estimate
    surface: Estimate
    parts: Mapping[str, Array] = field(default_factory=dict)


class Fitted(ABC):
    """A fitted model."""

    @abstractmethod
    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        """The effect of holding `exposure` at each grid value instead of at `reference`."""

    def surface_estimate(self, exposure: str, values: Array, reference: float) -> Array:
        """The surface alone, (values, lags). Override it if that is much quicker than `effects`."""
        return self.effects(exposure, values, reference).surface.value

    def surface_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array | None:
        """Joint draws of the surface, (count, values, lags), or None if the method has none.

        They come from its posterior or its sampling distribution, with `rng` as the only source of
        randomness. They give the limits of the minimum-risk exposure and of attributable figures.
        """
        return None

    def covariate_effect(self, name: str, values: Array, reference: float) -> Estimate | None:
        """The same contrast for a covariate, where the method gives one."""
        return None

    def diagnostics(self) -> Mapping[str, Any]:
        """Numbers and text to keep with the fit. Asked for after the effects."""
        return {}


@dataclass(frozen=True)
class Needs:
    """Where an estimator's fits can run, and how they are best scheduled."""

    r_packages: tuple[str, ...] | None = None
    """Not None for an estimator that runs in R; it then gets a worker of its own kind."""
    gpu: bool = False
    """Whether it would use a GPU, through `fit_batch`. It must still run without one."""
    seconds: float = 1.0
    """A rough time for one fit, which orders the work until fits have been timed."""
    shares: str | None = None
    """Estimators with the same label run in one task, so that `shared` work is done once."""


class Estimator(Settings):
    """A method with its settings. Subclass it, annotate the settings, and write `fit`."""

    version: ClassVar[int] = 1
    """Raise it when a change alters results, so that old and new fits are never mixed."""

    @abstractmethod
    def fit(self, data: Dataset, seed: int) -> Fitted:
        """Fit one dataset, with `seed` as the only source of randomness."""

    def needs(self) -> Needs:
        return Needs()

    def warm_up(self) -> None:
        """Load and compile what `fit` needs. A worker calls it once, outside the timings."""

    def supported_data(self) -> Support:
        """The kinds of data that it can fit. Data of other kinds never reach it."""
        return Support()

    def refusal(self, data: Dataset) -> str | None:
        """Why it cannot fit these data, or None. Override it for reasons such as their size."""
        return self.supported_data().refusal(data)

    def fit_batch(self, data: Sequence[Dataset], seeds: Sequence[int], device: str) -> list[Fitted]:
        """Fit several replicates of one DGP on a torch device, such as "cuda"."""
        return [self.fit(item, seed) for item, seed in zip(data, seeds, strict=True)]

    def engines(self) -> Mapping[str, "Estimator"]:
        """This method on each engine that it has: "native", "r" or both."""
        return {"native" if self.needs().r_packages is None else "r": self}

    def engines_agree(self) -> bool:
        """Whether its engines fit the same model. If not, `auto` takes the native one."""
        return True
