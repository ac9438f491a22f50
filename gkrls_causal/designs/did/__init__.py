"""`dml_did`: doubly robust difference-in-differences."""
