"""Gaussian blobs: the waves from which images are formed."""
