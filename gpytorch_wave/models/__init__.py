"""GPyTorch models for wave kernels, and their posteriors."""

from ..operators.distribution import WaveNormal
from .exact import ExactWaveGP
from .point_likelihood import point_source_likelihood
from .posterior import Estimate, WavePosterior, WaveSamples
from .streaming import StreamingWaveGP
from .variational import InducingPointSVGP, ProfileSVGP

__all__ = [
    "Estimate",
    "ExactWaveGP",
    "InducingPointSVGP",
    "ProfileSVGP",
    "StreamingWaveGP",
    "WaveNormal",
    "WavePosterior",
    "WaveSamples",
    "point_source_likelihood",
]
