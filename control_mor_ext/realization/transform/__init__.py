"""New systems from old: algebra, moving delays and integrators, and sampling in time."""
