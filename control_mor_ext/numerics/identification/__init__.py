"""Least-squares models of samples of a frequency response."""
