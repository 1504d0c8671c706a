"""From format 5 to format 6. Each subject has a file of its own."""

from typing import Any

from mtl_mwgrad.checkpoints.formats import format_5_columns, format_5_runs, format_5_splits, format_5_tasks


def upgrade(checkpoint: dict[str, Any]) -> None:
    format_5_columns.upgrade(checkpoint)
    format_5_splits.upgrade(checkpoint)
    format_5_tasks.upgrade(checkpoint)
    format_5_runs.upgrade(checkpoint)


def upgraded_state(state: dict[str, Any]) -> dict[str, Any]:
    state = format_5_columns.upgraded_state(state)
    state = format_5_splits.upgraded_state(state)
    return format_5_tasks.upgraded_state(state)


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    config = format_5_columns.upgraded_config(config)
    return format_5_tasks.upgraded_config(config)
