"""The mathematics. A method proposes points of the unit box and is told their values."""
