"""The descent methods and their line search; `minimize` and `procrustes`."""
