"""What all models share: baselines, shocks, results, bands and the solver's steps."""
