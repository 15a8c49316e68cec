"""Transfer functions as they are written on paper."""
