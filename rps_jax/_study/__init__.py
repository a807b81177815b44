"""Columns in their roles: levels, bins, cells and folds. It knows nothing of regressions."""
