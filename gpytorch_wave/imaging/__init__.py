"""Imaging: an initial position of any shape inside a region."""

from .stages import fit_volume

__all__ = ["fit_volume"]
