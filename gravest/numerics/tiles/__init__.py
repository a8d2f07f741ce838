"""Matrices over all pairs that are computed a tile at a time."""
