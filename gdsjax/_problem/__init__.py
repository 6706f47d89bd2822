"""From the user's terms to a function on the unit box, and back."""
