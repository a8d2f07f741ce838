"""Layouts of rows, and the absorbers that project on their fixed effects."""
