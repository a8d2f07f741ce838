"""Errors, output, settings, threads, batches, checkpoints and clusters."""
