"""Keeping the calls of a user's model from affecting each other, or else stopping the run."""
