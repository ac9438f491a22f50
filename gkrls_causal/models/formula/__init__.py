"""From a formula or a list of terms to a layout over columns."""
