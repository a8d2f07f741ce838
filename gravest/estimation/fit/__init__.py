"""`Fit`: its state, predictions and saved form."""
