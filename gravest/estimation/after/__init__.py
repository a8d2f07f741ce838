"""What is built on a fit: second steps, market access and smoothed baselines."""
