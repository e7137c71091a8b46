"""`IndefiniteStiefel`, and the constrained weights of a model."""
