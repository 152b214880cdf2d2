"""Borehole thermometry: past temperature from the cold that the ice still holds."""
