"""Rooms: the field of waves from everywhere, and sources between walls."""
