"""The root of a linear score, and its variance."""
