"""Models as people type them, each with its closed formula, and checks against that formula."""
