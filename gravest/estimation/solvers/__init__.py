"""The estimators' solutions on a sample."""
