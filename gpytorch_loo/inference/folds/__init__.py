"""Inference in many folds at once, by products with the covariance of the full posterior."""
