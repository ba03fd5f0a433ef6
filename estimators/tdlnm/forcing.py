"""The change moves that `dlmtree` 1.1.1 forces, for studies that reproduce that package.

A rule's prior probability is its cut's weight over the total weight of the cuts inside its node;
each kind of cut weighs 1 at the root. When a change move recomputes the nodes below the changed
one, `dlmtree` counts a kind that has no cut left as -1 instead of 0. Such a node is *marked* here,
and stays so until its own rule is drawn again. The total of a marked node that splits is then

- negative, if the node lacks some cuts of the other kind too, and the move is refused;
- otherwise 1 - 1 as rounded. At exactly 0 the move is accepted whatever the likelihood; at
  2.2e-16 its log ratio gains 36; just below 0 it is refused.

A marked node in the present tree puts the same term in the ratio's denominator. None of this is
a valid Metropolis-Hastings step.
"""

import numpy as np

from dgps.families import Array
from estimators.jit import bare, inline
from estimators.tdlnm.trees import DEPTH, L0, L1, X0, X1


def rounding(cuts: int) -> float:
    """The sum of `cuts` weights of 1 / cuts, less 1, as `dlmtree` finds it on x86-64.

    There the sum runs in two pairs of lanes, and takes what is left over at the end.
    """
    weight, lane = 1 / max(cuts, 1), 0.0
    for _ in range(cuts // 4):
        lane += weight
    pair = 2 * lane + weight * (cuts % 4 // 2)
    return 2 * pair + weight * (cuts % 2) - 1


@inline
def _subtree_end(boxes: np.ndarray, size: int, node: int) -> int:
    end = node + 1
    while end < size and boxes[end, DEPTH] > boxes[node, DEPTH]:
        end += 1
    return end


@inline
def _log_excess(boxes: np.ndarray, node: int, bins: int, lags: int, residues: Array) -> float:
    """What a mark adds to the log probability of a node's rule; NaN if it refuses the move."""
    width, length = boxes[node, X1] - boxes[node, X0], boxes[node, L1] - boxes[node, L0]
    if width > 1 and length > 1:
        return 0.0
    if length == 1:
        return -np.log(residues[0]) if width == bins else np.nan
    return -np.log(residues[1]) if length == lags else np.nan


@bare
def change_gain(
    rules: np.ndarray,
    size: int,
    node: int,
    old: np.ndarray,
    new: np.ndarray,
    marks: np.ndarray,
    residues: Array,
) -> float:
    """What the marks add to the log acceptance ratio of a change at `node`.

    `old` and `new` are the two trees' boxes, and `residues` is `rounding` for each kind of cut.
    """
    bins, lags, gain = old[0, X1], old[0, L1], 0.0
    for below in range(node + 1, _subtree_end(old, size, node)):
        if rules[below]:
            gain += _log_excess(new, below, bins, lags, residues)
            if marks[below]:
                gain -= _log_excess(old, below, bins, lags, residues)
    return gain


@bare
def move_marks(marks: np.ndarray, node: int, before: int, after: int, boxes: np.ndarray) -> None:
    """Follow an accepted move at `node`, which took the tree from size `before` to `after`."""
    marks[node] = False
    if after == before:
        marks[node + 1 : _subtree_end(boxes, after, node)] = True
    elif after > before:
        for i in range(after - 1, node + 2, -1):
            marks[i] = marks[i - 2]
        marks[node + 1 : node + 3] = False
    else:
        for i in range(node + 1, after):
            marks[i] = marks[i + 2]
