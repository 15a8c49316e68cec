"""Finding the models among the variables of a file."""
