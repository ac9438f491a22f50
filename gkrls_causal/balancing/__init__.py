"""Kernel balancing: the basis, the weight solver, the search over dimensions and measures of balance."""
