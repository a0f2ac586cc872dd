"""Affine system to modes and reduced operators."""
