"""The ET and ER daemons, and the helper daemons that a simulated bench starts."""
