"""Balance tables, which every estimator reports."""
