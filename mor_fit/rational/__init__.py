"""Rational approximation of matrix-valued samples, on plain arrays."""
