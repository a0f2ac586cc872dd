"""What every layer may use: array types, optional imports and progress bars."""
