"""Gaussian process priors that solve the 3D wave equation exactly."""

from . import data, kernels, metrics, models, simulation
from .data import SensorData, SensorStream, read
from .fitting import FitResult, fit, load, train_adam, train_lbfgs
from .operators import SeparateSpeedsWarning, SlowPathWarning
from .simulation import simulate

__all__ = [
    "FitResult",
    "SensorData",
    "SensorStream",
    "SeparateSpeedsWarning",
    "SlowPathWarning",
    "data",
    "fit",
    "kernels",
    "load",
    "metrics",
    "models",
    "read",
    "simulate",
    "simulation",
    "train_adam",
    "train_lbfgs",
]
