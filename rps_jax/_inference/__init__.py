"""From each row's score to estimates, errors and tests. docs/statistics.md derives them."""
