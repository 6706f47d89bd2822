"""Many problems at once: `batch`, its arguments, its program and its checkpoint."""
