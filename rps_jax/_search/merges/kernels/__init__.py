"""Kernels for blocks of profiles whose pools may merge."""
