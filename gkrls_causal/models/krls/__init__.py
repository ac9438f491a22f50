"""Classic KRLS."""
