"""Learning one bandwidth for each covariate."""
