"""The settings that are picked for a table."""
