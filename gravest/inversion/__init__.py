"""From fits and observed totals to the models' parameters, and to what they cannot observe."""
