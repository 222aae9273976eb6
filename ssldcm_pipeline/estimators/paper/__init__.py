"""The paper's four methods, which learn from pseudo-labels."""
