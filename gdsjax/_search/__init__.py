"""What is compiled: the iteration, the loop, constraints, noise, stopping and derivatives."""
