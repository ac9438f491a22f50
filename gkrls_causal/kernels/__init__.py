"""The Gaussian kernel: scaling, bandwidth rules and sketches."""
