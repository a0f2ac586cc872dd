"""The full-order system as plain matrices, its parallel layout, and bases on it."""
