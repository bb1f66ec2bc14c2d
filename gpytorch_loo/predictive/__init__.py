"""The left-out distributions of y, which a result keeps for its checks."""
