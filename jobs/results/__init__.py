"""A merged result on disk: its files, and opening it."""
