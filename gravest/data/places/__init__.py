"""Locations, distances, and matrices over them."""
