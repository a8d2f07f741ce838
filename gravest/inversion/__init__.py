"""Pure functions from costs and observed totals to what the models cannot observe."""
