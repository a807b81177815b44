"""The summary and the report."""
