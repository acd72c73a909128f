"""Consistent points: their search, and the projection onto the constraints."""
