"""Bases to project on: balanced ones and Krylov spaces."""
