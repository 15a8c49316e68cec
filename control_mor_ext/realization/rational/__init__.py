"""Realizations from coefficients, roots and factors, and rational approximations of others."""
