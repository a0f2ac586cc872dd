"""UFL to scalar expression graphs, and those to sums of products."""
