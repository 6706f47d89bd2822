"""The objective and the constraints: how they are declared, checked and evaluated."""
