"""One protocol for learners, with gkrls and scikit-learn's behind it."""
