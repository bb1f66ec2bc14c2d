"""Ways to turn a posterior into leave-one-out predictions."""
