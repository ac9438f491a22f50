"""Penalised least squares and IRLS, with their penalties chosen."""
