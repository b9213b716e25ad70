"""Fits whose prior is one stationary public kernel: a field on scattered rows, and an image through a map."""

from .field import fit_modal_field
from .image import fit_gaussian_image

__all__ = ["fit_gaussian_image", "fit_modal_field"]
