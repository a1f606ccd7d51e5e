"""Benchmarks and fault drills. Run them from the top of the checkout: python -m tools.NAME."""

import os

# As the `testbed` command does, before numpy loads. A thread pool that spins would count as our computing.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
