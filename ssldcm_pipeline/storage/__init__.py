"""Reading users' files and writing ours. Knows nothing of choices or models."""
