"""One file a method, the core they share, and the front door."""
