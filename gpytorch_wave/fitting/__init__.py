"""Fitting: the global search behind `fit`, its result, and training loops for any GPyTorch model."""

from .fit import fit
from .result import FitResult, Source, load
from .sensor_report import SensorReport
from .training import train_adam, train_lbfgs

__all__ = ["FitResult", "SensorReport", "Source", "fit", "load", "train_adam", "train_lbfgs"]
