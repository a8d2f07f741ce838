"""From a formula and data to a `Fit`, and the estimators built on that."""
