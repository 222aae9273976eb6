"""The estimators, one file per method, and what they share."""
