"""Reading MAT and Matrix Market files, and writing MAT files."""
