"""Trade and commuting (Monte, Redding and Rossi-Hansberg)."""
