"""A fitted model as a value: it predicts, scores, summarises, saves and loads."""
