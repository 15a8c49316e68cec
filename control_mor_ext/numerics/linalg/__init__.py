"""Matrices, dense or sparse: solves, eigenvalues, scalings, and safe calls of SLICOT."""
