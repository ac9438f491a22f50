"""`dose_response`: the curve of a continuous treatment."""
