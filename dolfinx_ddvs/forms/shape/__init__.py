"""Meshes whose faces move with parameters, and forms pulled back to the unmoved mesh."""
