"""Optimising a small model or controller for the lowest error."""
