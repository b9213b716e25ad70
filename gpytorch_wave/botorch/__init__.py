"""BoTorch models and sensor placement. Importing this imports BoTorch, which changes GPyTorch's solver settings."""

from .acquisition import qTraceVarianceReduction
from .model import SingleTaskWaveGP, model_from_result
from .placement import place_sensors

__all__ = ["SingleTaskWaveGP", "model_from_result", "place_sensors", "qTraceVarianceReduction"]
