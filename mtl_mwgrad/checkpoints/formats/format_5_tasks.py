"""From format 5 to format 6: tasks and their calibration."""

from typing import Any


def upgrade(checkpoint: dict[str, Any]) -> None:
    """In place."""


def upgraded_state(state: dict[str, Any]) -> dict[str, Any]:
    """A bare state dict has no version, so it may be today's already."""
    return state


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    return config
