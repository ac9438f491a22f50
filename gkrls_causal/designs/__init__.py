"""One module or folder for each public causal call."""
