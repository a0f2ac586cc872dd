"""Problems and plain reference solvers that the tests and the benchmarks share."""
