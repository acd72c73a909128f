"""The engine's BDF method, for traced models and for black boxes."""
