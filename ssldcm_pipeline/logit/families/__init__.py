"""The families of models, each with its compiled passes."""
