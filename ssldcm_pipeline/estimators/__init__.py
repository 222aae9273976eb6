"""Procedures, one file each, and their registry: data in, a Model out."""
