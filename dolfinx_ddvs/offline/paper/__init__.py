"""The offline stage of `FTVS` and `FTDDVS`, as the paper gives it."""

from dolfinx_ddvs.offline.paper.training import train

__all__ = ["train"]
