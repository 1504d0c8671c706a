"""What each recipe for a table consists of: its networks, its optimiser, its batch and its length."""

import math
from typing import Any, NamedTuple

from mtl_mwgrad.checkpoints.specs import build
from mtl_mwgrad.data.loaders import SMALLEST_BATCH
from mtl_mwgrad.tables.datamodule import TableDataModule
from mtl_mwgrad.tables.encoder import TableEncoder
from mtl_mwgrad.tables.recipes.plan import Plan
from mtl_mwgrad.training.module import MWGraDModule


class Preset(NamedTuple):
    trunk: dict[str, Any]  # arguments of SharedMLP
    optimizer: dict[str, float]  # arguments of Muon
    embeds_numbers: bool = False


_SHARP = Preset({"depth": 3}, {"lr": 0.03, "weight_decay": 0.01}, embeds_numbers=True)
PRESETS = {
    "noisy": Preset({"depth": 2, "dropout": 0.2, "input_dropout": 0.25}, {"lr": 0.01, "weight_decay": 0.1}),
    "smooth": Preset({"depth": 2}, {"lr": 0.003, "weight_decay": 0.1}),
    "shallow": Preset({"depth": 1, "dropout": 0.3, "input_dropout": 0.3}, {"lr": 0.02, "weight_decay": 0.1}),
    "plain": _SHARP,
    "precise": _SHARP,  # for more steps
}
#: With more numeric columns, their embeddings would cost more than the rest of the network.
MOST_EMBEDDED = 256
#: About this many times in a run.
VALIDATIONS = 8


class Picks(NamedTuple):
    """What a trial decides for a table."""

    name: str
    log_targets: list[str]
    input_scales: list[float] | None = None


def table_encoder(data: Any, name: str) -> TableEncoder:
    if not isinstance(encoder := getattr(data, "encoder", None), TableEncoder):
        raise not_for_this_data(name)
    return encoder


def not_for_this_data(name: str) -> ValueError:
    return ValueError(f"The recipe {name} is for a TableDataModule without an `image_column`. Leave it out.")


def model_settings(data: TableDataModule, name: str, input_scales: list[float] | None = None) -> dict[str, Any]:
    """The arguments of `MWGraDModule` for this table, as a config holds them."""
    numbers = len(table_encoder(data, name).numeric)
    embedded = numbers if PRESETS[name].embeds_numbers and numbers <= MOST_EMBEDDED else 0
    # The losses are means over the rows, so this is the temperature of a Bayesian posterior.
    temperature = float(f"{1 / len(data.dataset('train')):.3g}")
    return model_settings_with(name, temperature, embedded, input_scales)


def model_settings_with(
    name: str, temperature: float, embedded: int, input_scales: list[float] | None
) -> dict[str, Any]:
    """The same, given the values that depend on the table."""
    preset = PRESETS[name]
    trunk = preset.trunk | {"embedded": embedded}
    if input_scales is not None:
        trunk["input_scales"] = list(input_scales)
    return {
        "trunk": {"class_path": "mtl_mwgrad.SharedMLP", "init_args": trunk},
        "num_particles": 8,
        "temperature": temperature,
        "gram_space": "features",
        "update_weights_every": 4,
        "normalize_gradients": True,
        "estimator": {"class_path": "mtl_mwgrad.Blob", "init_args": {}},
        "weighting": {"class_path": "mtl_mwgrad.ProjectedGradient", "init_args": {"beta": 0.1}},
        "optimizer": {"class_path": "mtl_mwgrad.Muon", "init_args": dict(preset.optimizer)},
        "lr_scheduler": {"class_path": "mtl_mwgrad.WarmupLinearDecay", "init_args": {}},
    }


def build_model(data: TableDataModule, settings: dict[str, Any], **arguments: Any) -> MWGraDModule:
    """From `model_settings`, which `arguments` replace."""
    factories = settings.keys() & {"backbone", "trunk", "optimizer", "lr_scheduler"}
    settings = settings | {key: settings[key] | {"factory": True} for key in factories}
    settings["trunk"]["init_args"] = settings["trunk"]["init_args"] | data.encoder.trunk_arguments
    return MWGraDModule(**{"tasks": data.tasks} | build(settings) | arguments)


def plan(data: TableDataModule, picks: Picks) -> Plan:
    rows = len(data.dataset("train"))
    batch_size = data.batch_size or (128 if rows <= 50_000 else 256)
    return Plan(model_settings(data, picks.name, picks.input_scales), batch_size, _epochs(picks.name, rows, batch_size))


def _epochs(name: str, rows: int, batch_size: int) -> int:
    """The recipe's number of steps, rounded to whole epochs and to a whole number of validations."""
    steps = min(max(rows / (8 if name == "shallow" else 32), 200), 2400)
    if name == "precise":
        steps = max(steps, min(max(rows / 2, 800), 1600))
    steps_per_epoch = max(math.ceil((rows - SMALLEST_BATCH + 1) / batch_size), 1)
    return with_whole_validations(max(round(steps / steps_per_epoch), 1))


def with_whole_validations(count: int) -> int:
    """The nearest number of epochs that `validation_interval` can divide. With a prime, every epoch would validate."""
    between_validations = max(round(count / VALIDATIONS), 1)
    return between_validations * round(count / between_validations)


def validation_interval(epochs: int | None) -> int:
    """In epochs. It divides `epochs`, so that the final state is validated too."""
    epochs = max(epochs or 1, 1)
    return next(every for every in range(max(epochs // (VALIDATIONS - 2), 1), 0, -1) if epochs % every == 0)
