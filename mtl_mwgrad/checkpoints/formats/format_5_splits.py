"""From format 5 to format 6: the record of a split."""

from typing import Any


def upgrade(checkpoint: dict[str, Any]) -> None:
    """In place."""


def upgraded_state(state: dict[str, Any]) -> dict[str, Any]:
    """A bare state dict has no version, so it may be today's already."""
    return state


def is_upgraded(state: dict[str, Any]) -> bool:
    """Whether a bare state dict is of format 6 or later."""
    return False
