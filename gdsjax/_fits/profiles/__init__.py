"""`profile`: the global minimum with one variable held, and its intervals."""
