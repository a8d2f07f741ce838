"""Structural gravity in trade."""
