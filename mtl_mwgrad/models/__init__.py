"""Trunks, tasks and the particle ensemble."""
