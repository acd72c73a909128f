"""The tractability index, and Gear's projective methods."""
