"""The search of one profile."""
