"""Read a user's model and data into a `Problem`. Each family of models has an adapter."""
