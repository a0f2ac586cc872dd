"""The online stage of `FTVS` and `FTDDVS`."""
