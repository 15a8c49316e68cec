"""Arrays in, arrays out. The only layer that imports slycot and cvxpy."""
