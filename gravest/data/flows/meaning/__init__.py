"""What the rows of a source stand for: which count, which repeat, and which add up others."""
