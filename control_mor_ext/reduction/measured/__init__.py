"""Fits to measured data: samples of a frequency response, and records in time."""
