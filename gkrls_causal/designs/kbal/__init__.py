"""`kbal_weights` and `kbal_survey`."""
