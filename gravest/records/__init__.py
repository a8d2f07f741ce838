"""The summaries and the saved files of models and results."""
