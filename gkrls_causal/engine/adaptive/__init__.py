"""Adaptive terms: selected products, learned directions, and the share that each gets."""
