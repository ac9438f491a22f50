"""Folds, cross-fitting, one linear-score solver, and the estimators built on them."""
