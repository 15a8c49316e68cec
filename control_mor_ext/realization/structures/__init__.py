"""Mechanical structures by their mass, damping and stiffness: their modes and their stability."""
