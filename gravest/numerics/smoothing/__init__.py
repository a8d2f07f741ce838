"""Smoothing of noisy flows, and what it learns from held-out ones."""
