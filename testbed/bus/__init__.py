"""The control bus: typed, versioned messages over ZeroMQ, and its keys."""
