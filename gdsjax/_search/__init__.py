"""What is compiled: the tick, the loop, constraints, noise, stopping and derivatives."""
