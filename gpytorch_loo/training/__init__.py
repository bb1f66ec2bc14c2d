"""Laplace and EP in a GPyTorch training loop."""
