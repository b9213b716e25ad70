"""Fitting: `fit`, its result, and training loops for any GPyTorch model."""

from ..results.ambiguity import Rival
from ..results.result import FitResult, load
from ..results.sensor_report import SensorReport
from ..scene.kinds import Source
from ..training import train_adam, train_lbfgs
from .fit import fit

__all__ = ["FitResult", "Rival", "SensorReport", "Source", "fit", "load", "train_adam", "train_lbfgs"]
