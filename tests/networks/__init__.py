"""Seeded networks of like parts with a delay, and oracles that use none of the package."""
