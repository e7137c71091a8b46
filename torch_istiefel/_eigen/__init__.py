"""All of `eigenpairs`."""
