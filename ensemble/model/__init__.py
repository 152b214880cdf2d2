"""What a model is to the runner: its variables, and the outputs that it may return."""
