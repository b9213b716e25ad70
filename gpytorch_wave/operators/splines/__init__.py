"""Radial waves as cubic splines, and their sums over rows."""
