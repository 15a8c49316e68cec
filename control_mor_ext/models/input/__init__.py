"""What users pass in: its types, its checks, and its conversion to a `Realization`."""
