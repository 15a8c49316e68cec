"""What every method shares: the request, the `Reducer`, the gate, and the report."""
