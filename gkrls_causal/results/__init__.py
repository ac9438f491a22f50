"""The estimate record, its tables and its plots."""
