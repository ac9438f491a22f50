"""`dml_panel`: a partially linear effect under unit and time effects."""
