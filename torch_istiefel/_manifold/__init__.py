"""`IndefiniteStiefel`: the geometry as a public object, and as a torch parametrization."""
