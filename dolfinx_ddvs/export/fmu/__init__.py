"""An FMI 2.0 unit: the C code in ``runtime``, with a model written out as its data."""
