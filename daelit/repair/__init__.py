"""Finds a singular system Jacobian, and rewrites the model to remove it."""
