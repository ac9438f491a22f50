"""`rlearner`: conditional effects."""
