"""A Gaussian prior times Gaussian sites: all of the package's linear algebra."""
