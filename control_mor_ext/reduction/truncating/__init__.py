"""The public methods that rank states and drop the least important. One file for each."""
