"""The receiver's daemon: the hub and who holds the bench; apart from those, the slot clock and its meter."""
