"""Ways to choose the rows that a fold removes and scores, for the `splits=` of `gloo.loo`.

`splits=` also takes any scikit-learn splitter, or a list of (train, test) pairs.
"""

from ..storage import store_by_name
from .correlated import Correlated
from .entries import Entries
from .future import Future
from .space import Buffer, Matched

__all__ = ["Buffer", "Correlated", "Entries", "Future", "Matched"]

for _name in __all__:
    store_by_name(globals()[_name], f"splits.{_name}")
