"""The public functions that keep the response exactly."""
