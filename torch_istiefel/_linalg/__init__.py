"""Kinds of matrix and their reader; products, precision, inverses and the exponential."""
