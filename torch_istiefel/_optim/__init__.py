"""The `torch.optim` classes: parameters, closures, state and ranks."""
