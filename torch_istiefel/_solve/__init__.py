"""Solving one problem, or a batch of them, in one call."""
