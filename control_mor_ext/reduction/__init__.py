"""The front door, and one file for each public method."""
