"""Functions that are called from Python, as SciPy would call them."""
