"""Operators for rooms: mirror images in walls, and diffuse fields on a time grid."""
