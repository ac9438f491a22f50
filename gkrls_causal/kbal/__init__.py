"""Kernel balancing: the problem, its weights, and their standard errors."""
