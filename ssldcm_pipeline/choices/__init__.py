"""ChoiceData, its labels, and formulas that turn it into design matrices."""
