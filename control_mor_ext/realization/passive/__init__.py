"""Models whose matrices show that they are passive, and the projections that keep them so."""
