"""Fitting: the global search behind `fit`, its result, and training loops for any GPyTorch model."""

from ..training import train_adam, train_lbfgs
from .fit import fit
from .result import FitResult, Source, load
from .sensor_report import SensorReport

__all__ = ["FitResult", "SensorReport", "Source", "fit", "load", "train_adam", "train_lbfgs"]
