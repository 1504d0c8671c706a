"""Whole networks and a function for their losses, as the step's `Model`."""
