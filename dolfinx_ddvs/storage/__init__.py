"""Models to files and back. Only the modes on the mesh need DOLFINx."""
