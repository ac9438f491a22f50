"""What can be seen to be wrong with a study before any model is fitted."""
