"""The scikit-learn estimators, their formulas and effects, and classic KRLS."""
