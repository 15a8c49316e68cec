"""What the methods share: the request, the report, truncation, Gramians and modes."""
