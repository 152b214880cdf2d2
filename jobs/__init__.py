"""Ties the physics to the ensemble, and faces the user."""
