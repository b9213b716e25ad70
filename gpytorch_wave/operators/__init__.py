"""Lazy operators, sufficient statistics and every use of GPyTorch's private hooks.

Only the two warning classes are public, and `WaveNormal` through `models`.
"""

from .notices import SeparateSpeedsWarning, SlowPathWarning

__all__ = ["SeparateSpeedsWarning", "SlowPathWarning"]
