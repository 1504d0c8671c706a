"""The model's arguments whose default is None, for "decide for me"."""

from collections.abc import Mapping
from typing import Any

OPEN_SETTINGS = ("lr_scheduler_interval", "normalize_gradients")


def kept_on_resuming(asked: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """Where the `asked` arguments of a model leave a setting open, the value that the run to resume had for it."""
    return {name: stored[name] for name in OPEN_SETTINGS if asked[name] is None and stored.get(name) is not None}
