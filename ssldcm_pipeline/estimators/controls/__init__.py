"""Corrections for prices that follow demand: terms that stand in for what the seller knew."""
