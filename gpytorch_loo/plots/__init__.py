"""Figures of LOO results, model comparisons and folds. They need matplotlib."""

from .checks import pit, pointwise, predictions
from .folds import fold
from .scores import by_distance, comparison

__all__ = ["by_distance", "comparison", "fold", "pit", "pointwise", "predictions"]
