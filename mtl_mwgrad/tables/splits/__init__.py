"""Dividing a table's rows, and remembering which of them a model has seen."""
