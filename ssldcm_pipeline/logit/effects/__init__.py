"""Fixed effects: a constant for each level of some factors, which no design has as columns."""
