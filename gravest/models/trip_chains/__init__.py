"""Commuting and consumption trips (Miyauchi, Nakajima and Redding)."""
