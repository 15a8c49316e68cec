"""The one inner form of every model, and the algorithms on it."""
