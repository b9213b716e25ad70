"""Locating a source that is small beside its distances: measure when each sensor hears it, then explain that."""
