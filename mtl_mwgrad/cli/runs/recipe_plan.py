"""What a table's recipe fills in for a run of the command line, which may be new or resumed."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from lightning.pytorch import Trainer

from mtl_mwgrad.cli.runs import assembly, processes, run_folders
from mtl_mwgrad.cli.settings.config_files import data_arguments
from mtl_mwgrad.cli.settings.parsing import Settings
from mtl_mwgrad.tables.datamodule import TableDataModule
from mtl_mwgrad.tables.recipes import inherited_picks, planning, presets, trial
from mtl_mwgrad.tables.recipes.plan import Plan
from mtl_mwgrad.tables.recipes.presets import Picks

#: The Trainer's arguments that decide how many ranks there are, and how they start.
_RANK_ARGUMENTS = ("accelerator", "devices", "num_nodes", "strategy", "plugins")


class RunPlan(NamedTuple):
    name: str
    model: Settings
    data: Settings  # the DataModule's arguments that the recipe decides
    epochs: int

    @classmethod
    def of(cls, picks: Picks, plan: Plan) -> "RunPlan":
        data = {"batch_size": plan.batch_size, "log_targets": picks.log_targets, "finetune": picks.name == "finetune"}
        return cls(picks.name, plan.model, data, plan.epochs)


def new(name: str, table: TableDataModule, asked: Settings, only_prints: bool) -> RunPlan:
    """A run that `only_prints` its settings may ask for devices that this machine lacks."""
    trainer = None
    if not only_prints:
        trainer = assembly.make_trainer({key: asked["trainer"][key] for key in _RANK_ARGUMENTS} | {"logger": False}, [])
    devices = run_folders.batching(asked).get("devices", 1) if trainer is None else trainer.world_size
    is_quick_check = asked["trainer"]["fast_dev_run"]
    can_record = "log_targets" in data_arguments(asked)  # a subclass may not have the argument
    if table.log_targets is None and (asked["init_from"] or is_quick_check or not can_record):
        table.log_targets = []
    if is_quick_check and trial.is_needed(table, name):
        name = "noisy"
    picks = trial.pick(table, name) if trainer is None else _picked_by_first_rank(table, name, trainer)
    if picks.log_targets != (table.log_targets or []):
        table.learn_on_log_scale(picks.log_targets)
    return RunPlan.of(picks, planning.plan(table, picks, devices, table.batch_size))


def resumed(
    name: str, table: TableDataModule, earlier: Mapping[str, Any], checkpoint: Mapping[str, Any] | None
) -> RunPlan:
    """All that depends on the table is taken from the `earlier` settings, as far as those tell.

    The table may have grown since, and the run may have detected other kinds of column than a new one would.
    """
    model, data = earlier.get("model") or {}, data_arguments(earlier)
    trunk = model["trunk"].get("init_args") or {} if isinstance(model.get("trunk"), dict) else {}
    log_targets = data.get("log_targets") or [] if table.log_targets is None else table.log_targets
    picks = Picks(name, log_targets, trunk.get("input_scales"))
    batch_size = table.batch_size or data.get("batch_size")
    temperature = model.get("temperature", 0.0)
    epochs = (earlier.get("trainer") or earlier).get("max_epochs")

    if checkpoint is None and name != "finetune":  # perhaps another table's run, which a search is comparing
        batch_size, epochs = batch_size or 1, epochs or 1
    if name != "finetune" and batch_size and epochs:
        settings = presets.model_settings_with(name, temperature, trunk.get("embedded", 0), picks.input_scales)
        return RunPlan.of(picks, Plan(settings, batch_size, epochs))
    if state := (checkpoint or {}).get(type(table).__qualname__):
        table.load_state_dict(state)
    plan = planning.plan(table, picks, 1, batch_size)  # a run that did not record its length was planned for one device
    return RunPlan.of(picks, Plan(plan.model | {"temperature": temperature}, plan.batch_size, epochs or plan.epochs))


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
