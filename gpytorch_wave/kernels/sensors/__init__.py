"""Kernels for what sensors make of a wave, and for what they record beside it."""
