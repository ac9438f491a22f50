"""Treatment rules: shallow trees, found by exact search on doubly robust scores."""
