"""Functions that are written in JAX, and become part of the compiled program."""
