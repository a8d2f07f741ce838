"""Particular publishers' files, downloads and examples."""
