"""Benchmarks and fault drills. Run them from the top of the checkout: python -m tools.NAME."""
