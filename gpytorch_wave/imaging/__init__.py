"""Imaging: an initial position of any shape inside a region."""

from .stages import Settings, fit_volume, refit_volume

__all__ = ["Settings", "fit_volume", "refit_volume"]
