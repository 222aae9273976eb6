"""Finding, typing, merging and checking a study's files."""
