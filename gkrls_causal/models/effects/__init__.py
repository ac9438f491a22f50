"""From a fit to predictions, effects and their covariances."""
