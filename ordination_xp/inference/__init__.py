"""Permutation tests, selection and cross-validation."""
