"""The bytes of MAT and Octave files: reading their variables, and writing text."""
