"""Training loops for any GPyTorch model, with checkpoints."""

from .loops import train_adam, train_lbfgs

__all__ = ["train_adam", "train_lbfgs"]
