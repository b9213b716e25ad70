"""The solver of images."""

import math

from ..imaging import fit_volume as solve

__all__ = ["MOST_SORTED", "solve"]
MOST_SORTED = math.inf
