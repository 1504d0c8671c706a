"""From format 5 to format 6. Each subject has a file of its own, and a saved config needs no change."""

from mtl_mwgrad.checkpoints import Checkpoint, State
from mtl_mwgrad.checkpoints.formats import format_5_columns, format_5_runs, format_5_splits, format_5_tasks


def upgrade(checkpoint: Checkpoint) -> None:
    format_5_columns.upgrade(checkpoint)  # it reads the schema where format 5 kept it, and the next one moves that
    format_5_splits.upgrade(checkpoint)
    format_5_tasks.upgrade(checkpoint)
    format_5_runs.upgrade(checkpoint)


def upgraded_state(state: State) -> State:
    state = format_5_columns.upgraded_state(state)
    state = format_5_splits.upgraded_state(state)
    return format_5_tasks.upgraded_state(state)
