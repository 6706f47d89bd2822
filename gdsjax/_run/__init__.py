"""The loop that drives a method, and the hardware and the host around it."""
