"""Plots for choosing an order and for judging a result."""
