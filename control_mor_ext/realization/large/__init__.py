"""Models that are too large for dense methods: their surrogates, poles and stability."""
