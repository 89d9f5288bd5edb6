"""Permutation tests, cross-validation and selection: small array functions, run by one engine."""
