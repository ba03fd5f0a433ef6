"""The search of `power`: bracket the answer with few replicates, and spend the rest beside it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from analysis.measures.reaching import Answer, Goal, Point, answer

FIRST_REPLICATES = 20
_STEPS_A_DOUBLING = 4

Run = Callable[[dict[float, int]], list[Point]]
"""Runs each size up to that many replicates. A size that cannot be run has no point."""


@dataclass
class PowerSearch:
    """Sizes lie on a lattice from `start`, a quarter of a doubling of information apart. So later
    rounds add to the points of earlier ones.
    """

    run: Run
    goal: Goal
    start: float
    bounds: tuple[float, float]
    is_whole: bool
    points: dict[float, Point] = field(default_factory=dict)

    @property
    def spent(self) -> int:
        return sum(point.replicates for point in self.points.values())

    def _size(self, step: float) -> float:
        size = self.start * 2 ** (step / _STEPS_A_DOUBLING / self.goal.exponent)
        size = min(max(size, self.bounds[0]), self.bounds[1])
        return max(round(size), 1) if self.is_whole else float(f"{size:.3g}")

    def _step(self, size: float) -> int:
        return round(_STEPS_A_DOUBLING * self.goal.exponent * math.log2(size / self.start))

    def _add(self, more: dict[float, int]) -> bool:
        """Run so many further replicates of each size. Returns whether all could be run."""
        have = {size: self.points[size].replicates if size in self.points else 0 for size in more}
        points = self.run({size: have[size] + count for size, count in more.items()})
        self.points |= {point.size: point for point in points}
        return len(points) == len(more)

    def bracket(self) -> float | None:
        """Double or halve the information until the goal lies between two sizes; give their middle.

        None if the goal is on one side of every size within the bounds that can be run.
        """
        step, size = 0, self._size(0)
        if not self._add({size: FIRST_REPLICATES}):
            return None
        was_met = self.goal.is_met(self.points[size])
        while True:
            step += -_STEPS_A_DOUBLING if was_met else _STEPS_A_DOUBLING
            previous, size = size, self._size(step)
            if size == previous or not self._add({size: FIRST_REPLICATES}):
                # A last size must not pass or fail by the luck of a few replicates.
                self._add({previous: 4 * FIRST_REPLICATES})
                is_same = self.goal.is_met(self.points[previous]) == was_met
                return None if is_same or len(self.points) < 2 else previous
            if self.goal.is_met(self.points[size]) != was_met:
                return math.sqrt(previous * size)

    def refine(self, near: float, tolerance: float, budget: int) -> Answer | None:
        """Add replicates on both sides until the limits are within `tolerance` of the answer."""
        found, count = None, 2 * FIRST_REPLICATES
        while (count := min(count, (budget - self.spent) // 2)) > 0:
            sizes = {self._size(self._step(near) + side) for side in (-1, 1)}
            if len(sizes) == 1:
                sizes |= {
                    self._size(self._step(near) + side * _STEPS_A_DOUBLING) for side in (-1, 1)
                }
            before = self.spent
            self._add(dict.fromkeys(sorted(sizes), count))
            found = answer(list(self.points.values()), self.goal, near)
            if self.spent == before:
                break
            if found:
                # A line says little far from its points, so the next round moves a step at a time.
                reach = 2 ** (1 / self.goal.exponent)
                moved = min(
                    max(found.size, near / reach, self.bounds[0]), near * reach, self.bounds[1]
                )
                settled, near = abs(self._step(moved) - self._step(near)) <= 1, moved
                if settled and max(found.upper / near - 1, 1 - found.lower / near) <= tolerance:
                    break
            elif (
                len(sides := {self.goal.is_met(self.points[x]) for x in sizes & {*self.points}})
                == 1
            ):
                # The bracket was a matter of luck, so the search moves on.
                near = self._size(self._step(near) + _STEPS_A_DOUBLING * (-1 if sides.pop() else 1))
            count = math.ceil(1.5 * count)
        return found
