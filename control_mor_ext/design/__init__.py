"""Controllers of a fixed, small structure, tuned on the exact plant."""
