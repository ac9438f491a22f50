"""Outcome distributions and their links."""
