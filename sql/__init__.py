"""DuckDB queries, one per file; load them with `storage.database.query`."""
