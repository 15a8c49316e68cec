"""What users hold: the classes, their factories, the checks on input, and display."""
