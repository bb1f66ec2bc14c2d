"""The posterior of `inference="mcmc"`."""
