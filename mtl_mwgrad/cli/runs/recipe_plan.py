"""What a table's recipe fills in for a run of the command line, which may be new or resumed."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from lightning.pytorch import Trainer

from mtl_mwgrad.cli.runs import assembly, processes, run_folders
from mtl_mwgrad.cli.settings.config_files import data_arguments
from mtl_mwgrad.cli.settings.parsing import Settings
from mtl_mwgrad.data.table import TableDataModule
from mtl_mwgrad.recipes import inherited_picks, presets, trial
from mtl_mwgrad.recipes.presets import Picks

#: The Trainer's arguments that decide how many ranks there are, and how they start.
_RANK_ARGUMENTS = ("accelerator", "devices", "num_nodes", "strategy", "plugins")


class Plan(NamedTuple):
    name: str
    model: Settings
    data: Settings  # batch_size and log_targets
    epochs: int


def new(name: str, table: TableDataModule, asked: Settings, only_prints: bool) -> Plan:
    """A run that `only_prints` its settings may ask for devices that this machine lacks."""
    trainer = None
    if not only_prints:
        trainer = assembly.make_trainer({key: asked["trainer"][key] for key in _RANK_ARGUMENTS} | {"logger": False}, [])
    devices = run_folders.batching(asked).get("devices", 1) if trainer is None else trainer.world_size
    can_record = "log_targets" in data_arguments(asked)  # a subclass may not have the argument
    if table.log_targets is None and (asked["init_from"] or asked["trainer"]["fast_dev_run"] or not can_record):
        table.log_targets = []
    picks = trial.pick(table, name) if trainer is None else _picked_by_first_rank(table, name, trainer)
    if picks.log_targets != (table.log_targets or []):
        table.learn_on_log_scale(picks.log_targets)
    rows = len(table.dataset("train"))
    batch_size = table.batch_size or presets.batch_size(rows, devices)
    return Plan(
        picks.name,
        presets.model_settings(table, picks.name, picks.input_scales),
        {"batch_size": batch_size, "log_targets": picks.log_targets},
        presets.epochs(picks.name, rows, batch_size * devices),
    )


def resumed(
    name: str, table: TableDataModule, asked: Settings, earlier: Mapping[str, Any], checkpoint: Mapping[str, Any] | None
) -> Plan:
    """All that depends on the table is taken from the `earlier` settings.

    The table must not be read afresh: it may have grown, and the run may have detected other kinds of column.
    """
    model, data = earlier.get("model") or {}, data_arguments(earlier)
    trunk = model["trunk"].get("init_args") or {} if isinstance(model.get("trunk"), dict) else {}
    settings = presets.model_settings_with(
        name, model.get("temperature", 0.0), trunk.get("embedded", 0), trunk.get("input_scales")
    )
    batch_size = table.batch_size or data.get("batch_size") or presets.batch_size(rows=0)
    epochs = (earlier.get("trainer") or earlier).get("max_epochs")
    if not epochs and checkpoint is not None:  # without a record of its length, a run was planned as for one device
        if state := checkpoint.get(type(table).__qualname__):
            table.load_state_dict(state)
        epochs = presets.epochs(name, len(table.dataset("train")), batch_size)
    log_targets = data.get("log_targets") or [] if table.log_targets is None else table.log_targets
    return Plan(name, settings, {"batch_size": batch_size, "log_targets": log_targets}, epochs or 1)


def _picked_by_first_rank(table: TableDataModule, name: str, trainer: Trainer) -> Picks:
    pick = partial(trial.pick, table, name)
    if trainer.world_size == 1 or not trial.is_needed(table, name):
        return pick()
    question = inherited_picks.question(table, name)
    if (picks := inherited_picks.inherited(question)) is not None:
        return picks
    if processes.have_all_started(trainer):
        return processes.from_first_rank(trainer, pick() if trainer.is_global_zero else Picks(name, []))
    inherited_picks.hand_down(question, picks := pick())
    return picks
