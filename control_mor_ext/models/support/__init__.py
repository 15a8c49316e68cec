"""What the classes need beside their mathematics: printing, refusals and pickling."""
