"""A user's model and data turned into tensors."""
