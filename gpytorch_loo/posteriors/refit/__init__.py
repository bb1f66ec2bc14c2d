"""Cross-validation that fits the hyperparameters again in every fold."""
