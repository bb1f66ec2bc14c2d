"""A total over all folds from some of them, by priority sampling (Duffield, Lund and Thorup 2007).

A few influential points hold most of any error, and a uniform sample would usually miss them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]


class Total(NamedTuple):
    value: float
    se: float


class Subsets:
    """A seeded order of the rows, in which those of more `influence` tend to come first."""

    def __init__(self, influence: Values, seed: int = 0) -> None:
        self._sizes = influence + influence.mean() / 2
        self._priorities = self._sizes / np.random.default_rng(seed).random(len(influence))
        self.order: list[int] = np.argsort(-self._priorities).tolist()

    def chances(self, count: int) -> Values:
        """That each of the first `count` rows had of being among them, given the other rows."""
        if count == len(self.order):
            return np.ones(count)
        return np.minimum(self._sizes[self.order[:count]] / self._priorities[self.order[count]], 1)


def total_of(values: Values, chances: Values) -> Total:
    """Both the value and the square of its error are unbiased."""
    scaled = values / chances
    return Total(float(scaled.sum()), float(np.sqrt((scaled**2 * (1 - chances)).sum())))
