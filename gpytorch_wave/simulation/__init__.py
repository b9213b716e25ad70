"""Synthetic data: a finite-difference solver, exact solutions, initial conditions and sensor layouts."""

from .exact import exact_solution
from .fdtd import SimulatedData, simulate
from .layouts import latin_hypercube
from .paper import PaperCase, paper_case
from .sources import PointSource, RadialSource, bump, ring
from .speed_map import SpeedMap

__all__ = [
    "PaperCase",
    "PointSource",
    "RadialSource",
    "SimulatedData",
    "SpeedMap",
    "bump",
    "exact_solution",
    "latin_hypercube",
    "paper_case",
    "ring",
    "simulate",
]
