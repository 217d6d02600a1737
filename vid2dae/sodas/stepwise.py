"""The add, drop and swap search over sets of terms that both finders use."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np

from vid2dae.series import Array

# Positions in a library, in increasing order.
Support: TypeAlias = tuple[int, ...]
# The cost of each of several supports of one size, so that they can be solved as one batch.
Cost: TypeAlias = Callable[[Sequence[Support]], Array]

# A difference of this much in -2 ln probability is odds of twenty to one.
CLOSE = 6.0


def stepwise(
    cost: Cost, size: int, start: Iterable[int] = (), keep: Iterable[int] = (), most: int | None = None
) -> dict[Support, float]:
    """Descend from `start` to a support that no single add, drop or swap improves.

    `size` is the library's length, `keep` is never dropped, and no support exceeds `most` terms.
    Returns the cost of every support tried: the cheapest is the answer, the next are its rivals.
    """
    fixed = set(keep)
    current = tuple(sorted({*start, *fixed}))
    tried = {current: float(cost([current])[0])}

    def best_of(supports: Iterable[Iterable[int]]) -> Support:
        moves = [tuple(sorted(support)) for support in supports]
        if fresh := [move for move in moves if move not in tried]:
            tried.update(
                zip(fresh, np.nan_to_num(cost(fresh), nan=np.inf, posinf=np.inf).tolist(), strict=True)
            )
        return min([current, *moves], key=tried.__getitem__)

    while True:
        absent = [j for j in range(size) if j not in current]
        smaller = [[i for i in current if i != j] for j in current if j not in fixed]
        larger = [[*current, j] for j in absent] if most is None or len(current) < most else []
        step = min(best_of(smaller), best_of(larger), key=tried.__getitem__)
        if step == current:
            step = best_of([*rest, j] for rest in smaller for j in absent)
        if step == current:
            return tried
        current = step
