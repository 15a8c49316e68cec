"""Searches for the best small system."""
