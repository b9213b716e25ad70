"""Choices that the command offers before it imports torch."""

WALLS = ("absorbing", "engquist-majda", "rigid")
AXES = ("sensors,time", "time,sensors")
COORDINATES = ("cartesian", "spherical", "sofa")
