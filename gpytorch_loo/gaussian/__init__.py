"""A Gaussian prior times Gaussian sites, and its linear algebra."""
