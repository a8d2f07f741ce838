"""A city of commuters (Bamba)."""
