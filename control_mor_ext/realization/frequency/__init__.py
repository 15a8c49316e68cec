"""The frequency response: its values, grids that resolve it, its peaks and its integrals."""
