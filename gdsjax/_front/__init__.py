"""The ways in. Each checks its arguments, builds a task, and hands it to the host."""
