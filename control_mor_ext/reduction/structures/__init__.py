"""Reductions to some modes or shapes, and those that keep M, D and K."""
