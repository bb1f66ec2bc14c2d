"""Site rules: ways to choose the Gaussian sites that stand in for a likelihood."""
