"""Moment matching, and its error bound."""
