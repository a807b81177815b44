"""The conclusions that can be read from a set."""
