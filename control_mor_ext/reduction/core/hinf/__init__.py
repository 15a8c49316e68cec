"""Optimising a small model for the lowest peak error."""
