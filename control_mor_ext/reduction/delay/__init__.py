"""Truncation by generalised Gramians, whose bounds hold for every delay."""
