"""Cross-validation by the user's own training in each fold, and the model's own prediction."""

from .api import cross_validate

__all__ = ["cross_validate"]
