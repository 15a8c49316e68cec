"""The `Realization`, its structure, and the exact ways to connect several."""
