"""What a fit has to say about itself, as records, and the thresholds at which it says it."""
