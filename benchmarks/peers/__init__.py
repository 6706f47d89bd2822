"""Other optimisers, set up as their users would."""
