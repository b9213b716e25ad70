"""Kernels for rooms: walls, mirror images and the diffuse field."""
