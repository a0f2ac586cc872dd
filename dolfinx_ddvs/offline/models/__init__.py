"""The full-order models: what a problem solves, trains and compares with."""
