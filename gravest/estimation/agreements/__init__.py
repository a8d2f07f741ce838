"""The effects of agreements and other policies of pairs: their timing, and their size."""
