"""What a model answers beside a solve: rest, cycles, feedback, filters and thermal networks."""
