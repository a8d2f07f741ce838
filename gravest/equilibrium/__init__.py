"""Models: parameters, a baseline and equations. None has an iteration loop of its own."""
