"""What all recipes share, and the networks, optimiser, batch and length of those that a trial chooses from."""

import math
from typing import Any, NamedTuple, TypeAlias

from mtl_mwgrad.checkpoints.specs import build
from mtl_mwgrad.data.loaders import SMALLEST_BATCH
from mtl_mwgrad.flow.priorities import are_per_particle
from mtl_mwgrad.tables.encoder import TableEncoder
from mtl_mwgrad.training.module import MWGraDModule

#: A TableDataModule. It imports the recipes, so they cannot import it.
TableData: TypeAlias = Any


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
#: The batch grows with the rows, so that an epoch has at most 2,400 steps, up to this size.
LARGEST_BATCH = 8192
#: About this many times in a run.
VALIDATIONS = 8


class Picks(NamedTuple):
    """What a trial decides for a table."""

    name: str
    log_targets: list[str]
    input_scales: list[float] | None = None
    components: int | None = None


class RecipeSettings(NamedTuple):
    model: dict[str, Any]  # the arguments of `MWGraDModule`, as a config holds them
    batch_size: int
    epochs: int


def spec(name: str, **arguments: Any) -> dict[str, Any]:
    return {"class_path": f"mtl_mwgrad.{name}", "init_args": arguments}


def method_defaults(temperature: float) -> dict[str, Any]:
    """What every recipe starts from."""
    return {
        "num_particles": 8,
        "temperature": temperature,
        "gram_space": "features",  # so that a backbone's backward pass runs once, and not once per task
        "update_weights_every": 4,
        "estimator": spec("Blob"),
        "weighting": spec("ProjectedGradient", beta=0.1),
        "lr_scheduler": spec("WarmupLinearDecay"),
    }


def posterior_temperature(rows: int) -> float:
    """That of a Bayesian posterior, since the losses are means over the rows."""
    return float(f"{1 / rows:.3g}")


def suited_to(model: dict[str, Any], priorities: Any) -> dict[str, Any]:
    """The particles of a front may share no matrices."""
    model = dict(model)
    if are_per_particle(priorities):
        model["num_particles"] = len(priorities)
        if model["trunk"]["class_path"].endswith("SharedMLP"):
            kept = {name: value for name, value in model["trunk"]["init_args"].items() if name in ("depth", "dropout")}
            model["trunk"] = spec("MLP", **kept)
    return model


def table_encoder(data: TableData, name: str) -> TableEncoder:
    if not isinstance(encoder := getattr(data, "encoder", None), TableEncoder):
        raise ValueError(f"The recipe {name} is for a TableDataModule without an `image_column`. Leave it out.")
    return encoder


def settings(data: TableData, picks: Picks, batch_size: int | None) -> RecipeSettings:
    rows, numbers = len(data.dataset("train")), picks.components or table_encoder(data, picks.name).number_features
    embedded = numbers if PRESETS[picks.name].embeds_numbers and numbers <= MOST_EMBEDDED else 0
    model = model_settings(picks, posterior_temperature(rows), embedded)
    batch_size = batch_size or (
        128 if rows <= 50_000 else min(max(2 ** math.ceil(math.log2(rows / 2400)), 256), LARGEST_BATCH)
    )
    return RecipeSettings(model, batch_size, _epochs(picks.name, rows, batch_size))


def model_settings(picks: Picks, temperature: float, embedded: int) -> dict[str, Any]:
    preset = PRESETS[picks.name]
    scales = {} if picks.input_scales is None else {"input_scales": list(picks.input_scales)}
    trunk = spec("SharedMLP", **preset.trunk, embedded=embedded, **scales)
    return method_defaults(temperature) | {"trunk": trunk, "optimizer": spec("Muon", **preset.optimizer)}


def build_model(data: TableData, settings: dict[str, Any], encoder: Any = None, /, **arguments: Any) -> MWGraDModule:
    """From a recipe's `settings` for the model, which `arguments` replace."""
    factories = settings.keys() & {"backbone", "trunk", "optimizer", "lr_scheduler"}
    settings = settings | {key: settings[key] | {"factory": True} for key in factories}
    settings["trunk"]["init_args"] = settings["trunk"]["init_args"] | (encoder or data.encoder).trunk_arguments
    return MWGraDModule(**{"tasks": data.tasks} | build(settings) | arguments)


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
