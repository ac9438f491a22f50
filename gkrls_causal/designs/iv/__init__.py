"""`dml_pliv` and `dml_late`: effects through instruments."""
