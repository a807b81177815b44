"""The search of a block of profiles whose pools may merge."""
