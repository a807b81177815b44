"""Searches of large grids that need no table of boxes. docs/method.md proves their rules."""
