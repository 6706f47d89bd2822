"""What runs in Python around the compiled program."""
