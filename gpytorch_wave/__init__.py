"""Gaussian process priors that solve the 3D wave equation exactly."""
