"""Trees that cut the (exposure, lag) plane into rectangles: their prior and their proposals.

A tree is its rules in preorder. Rule 0 is a leaf, k > 0 cuts at exposure edge k, and -k cuts at lag
edge k. With X exposure bins and L lags, the edges run from 0 to X and from 0 to L.
"""

import numpy as np

from estimators.jit import bare, inline

MAX_NODES = 63

# Columns of a tree's `boxes`, which has a row for each node.
X0, X1, L0, L1, DEPTH = range(5)


@inline
def _cut_weights(boxes: np.ndarray, node: int, bins: int, lags: int) -> tuple[float, float]:
    """The total prior weight of the exposure cuts, and of the lag cuts, inside a node."""
    exposure = (boxes[node, X1] - boxes[node, X0] - 1) / max(bins - 1, 1)
    return exposure, (boxes[node, L1] - boxes[node, L0] - 1) / max(lags - 1, 1)


@inline
def _rule_probability(rule: int, boxes: np.ndarray, node: int, bins: int, lags: int) -> float:
    exposure, lag = _cut_weights(boxes, node, bins, lags)
    return 1.0 / ((bins - 1 if rule > 0 else lags - 1) * (exposure + lag))


@bare
def prior(rules: np.ndarray, size: int, bins: int, lags: int, boxes: np.ndarray) -> float:
    """Fill in `boxes`, and return the tree's prior probability: 0 if a rule misses its node.

    A node at depth d with a cut inside it splits with probability 0.95 (1 + d)^-2.
    """
    x0, x1, l0, l1, depth = 0, bins, 0, lags, 0
    # Right children wait their turn in the rows after the tree's own.
    waiting, probability = MAX_NODES, 1.0
    for node in range(size):
        boxes[node, X0], boxes[node, X1], boxes[node, L0], boxes[node, L1] = x0, x1, l0, l1
        boxes[node, DEPTH] = depth
        rule, split = rules[node], 0.95 / (1 + depth) ** 2
        if rule == 0:
            if x1 - x0 > 1 or l1 - l0 > 1:
                probability *= 1 - split
            waiting -= 1
            x0, x1, l0, l1 = (
                boxes[waiting, X0],
                boxes[waiting, X1],
                boxes[waiting, L0],
                boxes[waiting, L1],
            )
            depth = boxes[waiting, DEPTH]
            continue
        if not (x0 < rule < x1 or l0 < -rule < l1):
            return 0.0
        probability *= split * _rule_probability(rule, boxes, node, bins, lags)
        depth += 1
        boxes[waiting, X0], boxes[waiting, L0] = (rule, l0) if rule > 0 else (x0, -rule)
        boxes[waiting, X1], boxes[waiting, L1], boxes[waiting, DEPTH] = x1, l1, depth
        waiting += 1
        x1, l1 = (rule, l1) if rule > 0 else (x1, -rule)
    return probability


@inline
def _eligible(rules: np.ndarray, node: int, move: int) -> bool:
    """A leaf can grow (move 0), a parent of two leaves be pruned (1), any rule change (2)."""
    if move == 0 or rules[node] == 0:
        return move == 0 and rules[node] == 0
    return move == 2 or (rules[node + 1] == 0 and rules[node + 2] == 0)


@inline
def _count(rules: np.ndarray, size: int, move: int) -> int:
    count = 0
    for node in range(size):
        count += _eligible(rules, node, move)
    return count


@inline
def _draw_rule(boxes: np.ndarray, node: int, bins: int, lags: int, uniform: float) -> int:
    """Draw a splitting rule for a node; 0 if the node has no cut inside it."""
    exposure, lag = _cut_weights(boxes, node, bins, lags)
    if exposure + lag == 0:
        return 0
    u = uniform * (exposure + lag)
    if u < exposure or lag == 0:
        return min(boxes[node, X0] + 1 + int(u * (bins - 1)), boxes[node, X1] - 1)
    return -min(boxes[node, L0] + 1 + int((u - exposure) * (lags - 1)), boxes[node, L1] - 1)


@bare
def propose(
    rules: np.ndarray,
    size: int,
    boxes: np.ndarray,
    bins: int,
    lags: int,
    uniforms: tuple[float, float, float],
    new: np.ndarray,
) -> tuple[int, float, int]:
    """Write a grown, pruned or changed tree to `new`; a lone root always grows.

    Returns its size, or 0 if there is no such move; q(old | new) / q(new | old); and the node.
    """
    move = 0 if size == 1 else int(3 * uniforms[0])
    choices = _count(rules, size, move)
    skip, node = int(uniforms[1] * choices), 0
    while skip > 0 or not _eligible(rules, node, move):
        skip -= _eligible(rules, node, move)
        node += 1
    rule = 0 if move == 1 else _draw_rule(boxes, node, bins, lags, uniforms[2])
    change = (2, -2, 0)[move]
    if (rule == 0 and move != 1) or size + change > MAX_NODES:
        return 0, 0.0, node
    for i in range(node):
        new[i] = rules[i]
    new[node] = rule
    for i in range(node + 1, size + change):
        new[i] = 0 if i - change <= node else rules[i - change]

    if move == 2:
        forward = _rule_probability(rule, boxes, node, bins, lags)
        return size, _rule_probability(rules[node], boxes, node, bins, lags) / forward, node
    ratio = choices / _count(new, size + change, 1 - move)
    if move == 0:
        ratio /= _rule_probability(rule, boxes, node, bins, lags) * (3 if size == 1 else 1)
    else:
        ratio *= _rule_probability(rules[node], boxes, node, bins, lags) * (3 if size == 3 else 1)
    return size + change, ratio, node
