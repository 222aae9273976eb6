"""Likelihood kernels, solvers, inference and diagnostics: arrays in, arrays out."""
