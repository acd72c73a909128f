"""The Σ-method, the blocks of its Jacobian, and the tableau."""
