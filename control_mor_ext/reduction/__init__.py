"""The reduction methods: one file for each public function, and `core` for what they share."""
