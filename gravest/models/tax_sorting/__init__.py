"""Taxes and the sorting of skills across cities (Colas and Hutchinson)."""
