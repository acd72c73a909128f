"""The papers' methods in plain Python, against which the engine is tested."""
