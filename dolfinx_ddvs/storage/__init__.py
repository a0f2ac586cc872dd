"""Models to files and back. Only the modes on the mesh need DOLFINx."""

from dolfinx_ddvs.storage.files import load

__all__ = ["load"]
