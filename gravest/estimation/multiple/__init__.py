"""Several fits from one call: stepwise formulas, groups of rows, and the work that they share."""
