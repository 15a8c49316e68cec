"""Balanced truncation, and its variants for models without delays."""
