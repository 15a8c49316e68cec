"""What every method shares: the request, the `Reducer`, the check of a result, and the report."""
