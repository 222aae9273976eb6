"""The ways in which algorithms are tested. Each declares its own steps."""
