"""Double machine learning: one driver, and the parts that every design shares."""
