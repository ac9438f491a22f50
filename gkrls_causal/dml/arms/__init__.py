"""Nuisances and scores for a treatment with arms."""
