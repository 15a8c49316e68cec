"""The inequalities of the generalised Gramians, and two ways to solve them."""
