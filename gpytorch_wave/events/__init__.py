"""Sounds that come and go, or move: count them in short-time spectra, follow them, and measure each alone."""
