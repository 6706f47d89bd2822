"""The variables: from `bounds`, `x0` and `starts` to the unit box, and back to `x`."""
