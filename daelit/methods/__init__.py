"""One step of a smooth model by each method, and the choice between them."""
