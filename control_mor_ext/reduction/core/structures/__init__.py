"""Reductions that project M, D and K on one basis of shapes."""
