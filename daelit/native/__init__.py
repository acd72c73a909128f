"""Records a model's steps, and compiles them to machine code."""
