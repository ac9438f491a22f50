"""From a layout and rows to a fit."""
