"""Many trials of one point at once, in arrays."""
