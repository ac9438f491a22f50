"""The one door: frames and arrays in, checked rows out, and every complaint about input."""
