"""Keeping results: the store, the manifest, publishing and the catalog."""
