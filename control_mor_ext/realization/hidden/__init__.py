"""Modes that cancel: removing them, and the response at and near them."""
