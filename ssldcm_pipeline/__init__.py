"""Semi-supervised discrete choice models."""
