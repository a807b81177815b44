"""Checks, errors, ragged arrays, thresholds and safe writing."""
