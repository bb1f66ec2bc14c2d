"""The posterior of the hyperparameters, as weighted points."""
