"""Checks that the calls of a user's model do not affect each other, and remedies if they do."""
