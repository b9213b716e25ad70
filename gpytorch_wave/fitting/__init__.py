"""Fitting: `fit`, its result, and training loops for any GPyTorch model."""

from ..kernels.rooms.walls import Wall
from ..results.ambiguity import Rival
from ..results.result import FitResult, load
from ..results.sensor_report import SensorReport
from ..scene.sources import Source
from ..training import train_adam, train_lbfgs
from .fit import fit

__all__ = ["FitResult", "Rival", "SensorReport", "Source", "Wall", "fit", "load", "train_adam", "train_lbfgs"]
