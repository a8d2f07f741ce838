"""Folders of results, and the report that shows them."""
