"""Eigenvalues: their side of the stability boundary, and forms that part them."""
