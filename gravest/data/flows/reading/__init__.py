"""From the pairs that files list to the full set of flows."""
