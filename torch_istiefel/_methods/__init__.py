"""Optimization methods, written once for `minimize` and the optimizers."""
