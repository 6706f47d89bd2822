"""Other ways in: ask and tell, SciPy, and differentiation."""
