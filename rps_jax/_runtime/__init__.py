"""Devices, precision, memory, the clock and progress. Nothing here knows of partitions."""
