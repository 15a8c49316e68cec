"""Projection by Gramians that are summed over frequency samples. It takes any model."""
