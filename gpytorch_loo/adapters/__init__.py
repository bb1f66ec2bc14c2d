"""A user's model and data turned into tensors: the only code that knows GPyTorch's models."""
