"""The recipes that a trial chooses from: their networks, optimiser, batch size and length."""

import math
from typing import Any, NamedTuple

from mtl_mwgrad.data.loaders import SMALLEST_BATCH
from mtl_mwgrad.tables.recipes.settings import (
    Config,
    Picks,
    RecipeSettings,
    method_defaults,
    posterior_temperature,
    spec,
    with_whole_validations,
)
from mtl_mwgrad.tables.recipes.table import Table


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
    "precise": _SHARP,  # it differs from plain only in its number of steps
}
#: With more numeric columns, their embeddings would cost more than the rest of the network.
MOST_EMBEDDED = 256
#: The batch grows with the rows, up to `LARGEST_BATCH`, so that one epoch takes at most `MOST_STEPS`.
MOST_STEPS = 2400
LARGEST_BATCH = 8192


def settings(data: Table, picks: Picks, batch_size: int | None) -> RecipeSettings:
    """`batch_size` is that of all devices together, or None if the recipe may choose it."""
    rows = len(data.dataset("train"))
    numbers = picks.components or data.encoder.number_features
    embeds_numbers = PRESETS[picks.name].embeds_numbers and numbers <= MOST_EMBEDDED
    model = model_settings(picks, posterior_temperature(rows), embedded=numbers if embeds_numbers else 0)
    batch_size = batch_size or _batch_size(rows)
    return RecipeSettings(model, batch_size, _epochs(picks.name, rows, batch_size))


def model_settings(picks: Picks, temperature: float, embedded: int) -> Config:
    """`embedded` is the number of numeric inputs that get a periodic embedding."""
    preset = PRESETS[picks.name]
    trunk = preset.trunk | {"embedded": embedded}
    if picks.input_scales is not None:
        trunk["input_scales"] = list(picks.input_scales)
    return method_defaults(temperature) | {
        "trunk": spec("SharedMLP", **trunk),
        "optimizer": spec("Muon", **preset.optimizer),
    }


def _batch_size(rows: int) -> int:
    if rows <= 50_000:
        return 128
    power_of_two = 2 ** math.ceil(math.log2(rows / MOST_STEPS))
    return min(max(power_of_two, 256), LARGEST_BATCH)


def _epochs(name: str, rows: int, batch_size: int) -> int:
    """The recipe's number of steps, rounded to whole epochs and to a whole number of validations."""
    rows_per_step = 8 if name == "shallow" else 32
    steps = min(max(rows / rows_per_step, 200), MOST_STEPS)
    if name == "precise":
        long_run = min(max(rows / 2, 800), 1600)
        steps = max(steps, long_run)
    steps_per_epoch = max(math.ceil((rows - SMALLEST_BATCH + 1) / batch_size), 1)
    return with_whole_validations(max(round(steps / steps_per_epoch), 1))
