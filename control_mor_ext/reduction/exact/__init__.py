"""Other realizations of a model: balanced, minimal, split, or without chosen states."""
