"""A Cholesky factor in subdomains, one on each rank, and the interface between them."""
