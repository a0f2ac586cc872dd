"""Reading a Python function of time, so that no pulse can hide between its samples."""
