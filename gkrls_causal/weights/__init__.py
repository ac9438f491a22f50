"""The weights on an outcome model's residuals: inverse propensities, known chances or kernel balancing."""
