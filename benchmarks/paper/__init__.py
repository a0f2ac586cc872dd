"""The paper's three examples, rerun: ``python -m benchmarks.paper``."""
