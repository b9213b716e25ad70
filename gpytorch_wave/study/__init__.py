"""The study of Henderson, Noble and Roustant (2023), behind `gpytorch-wave reproduce`. Not a public interface."""

from .plan import Plan
from .run import run_study

__all__ = ["Plan", "run_study"]
