"""Files to `Flows` and locations: reading, distances, preparation and description."""
