"""GPyTorch's and torch's private hooks for models and modules."""
