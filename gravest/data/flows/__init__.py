"""Assemble, prepare and describe `Flows`."""
