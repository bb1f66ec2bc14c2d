"""The posterior of one model: Gaussian, a mixture over hyperparameters, or draws."""
