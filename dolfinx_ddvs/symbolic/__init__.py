"""Expression trees, their bounds, and the box of parameters."""
