"""The error between a model and its reduction."""
