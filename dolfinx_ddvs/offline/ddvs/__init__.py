"""The offline stage of `FTVS` and `FTDDVS`, as the paper gives it."""
