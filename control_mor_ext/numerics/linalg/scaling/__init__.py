"""Diagonal scalings, and other ways to keep rounding away from what matters in a matrix."""
