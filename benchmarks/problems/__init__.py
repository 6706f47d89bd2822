"""The problems that the commands share."""
