"""A run from its options to its solution, alone or in an ensemble."""
