"""From bytes to tables of ids and numbers."""
