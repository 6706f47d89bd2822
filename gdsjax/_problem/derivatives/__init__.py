"""Every gradient and Jacobian of the user's functions: by JAX, and else by differences."""
