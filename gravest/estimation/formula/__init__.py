"""From a formula's text to named columns."""
