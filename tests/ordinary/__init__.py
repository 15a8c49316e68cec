"""Models that other tools make, and checks of them that use none of the package's code."""
