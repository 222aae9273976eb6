"""Our own files and memory: whole writes, scratch folders, the budget and DuckDB."""
