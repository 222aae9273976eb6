"""Data that a cluster's workers have read, each its own share of the files."""
