"""`dml_ate`: average effects of a treatment with arms."""
