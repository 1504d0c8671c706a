"""From format 5 to format 6: the settings of a run, and its callbacks."""

from typing import Any


def upgrade(checkpoint: dict[str, Any]) -> None:
    """In place."""
