"""Linear algebra. Storage, solves and safe calls of SLICOT are here, and the rest in folders."""
