"""Saving results and fitted models in files that later releases open. docs/saving.md has the format."""
