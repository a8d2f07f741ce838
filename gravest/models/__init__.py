"""A folder for each model. `system` and `regional` serve others; the rest stand alone."""
