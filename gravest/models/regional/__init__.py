"""The economy of trade and commuting that two papers share."""
