"""The opt-in hook that lets python-control's own calls take this package's models."""
