"""Families of waves, and what sensors make of them. Each is a `Basis`."""
