"""Inference in many folds at once, by products with the whole posterior's covariance."""
