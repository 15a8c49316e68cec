"""Structures and circuits, whose matrices show their energy: modes, stability and passivity."""
