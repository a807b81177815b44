"""Columns to levels, profiles and sums for each cell. Nothing here knows of files."""
