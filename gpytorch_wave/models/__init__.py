"""GPyTorch models for wave kernels, and their posteriors."""

from .exact import ExactWaveGP
from .posterior import Estimate, WavePosterior, WaveSamples

__all__ = ["Estimate", "ExactWaveGP", "WavePosterior", "WaveSamples"]
