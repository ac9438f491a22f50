"""Covariances, and the gradients of effects."""
