"""What a recipe consists of, and how that becomes the arguments of a model and of a Trainer."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from mtl_mwgrad.checkpoints.specs import build
from mtl_mwgrad.flow.priorities import are_per_particle
from mtl_mwgrad.tables.encoder import TableEncoder
from mtl_mwgrad.tasks.task import Task
from mtl_mwgrad.training.module import MWGraDModule

#: Settings as a config file holds them. A class is a mapping of its `class_path` and its `init_args`.
Config: TypeAlias = dict[str, Any]

#: A run validates about this many times.
VALIDATIONS = 8
#: The model takes these as functions that make the object, and not as the object itself.
_FACTORIES = ("backbone", "trunk", "optimizer", "lr_scheduler")


class Picks(NamedTuple):
    """What a trial decides for a table."""

    name: str
    log_targets: list[str]
    input_scales: list[float] | None = None
    components: int | None = None


class RecipeSettings(NamedTuple):
    """A recipe, worked out for one table."""

    model: Config  # the arguments of `MWGraDModule`
    batch_size: int
    epochs: int

    def for_model(self, priorities: Any = None) -> Config:
        """The model's arguments. Priorities for each particle ask for a front, whose particles share no matrices."""
        model = dict(self.model)
        if not are_per_particle(priorities):
            return model
        model["num_particles"] = len(priorities)
        trunk = model["trunk"]
        if trunk["class_path"].endswith("SharedMLP"):
            kept = {name: value for name, value in trunk["init_args"].items() if name in ("depth", "dropout")}
            model["trunk"] = spec("MLP", **kept)
        return model

    def for_trainer(self, asked: Mapping[str, Any]) -> Config:
        """How long to train and how often to validate, given the Trainer's arguments that the user has `asked` for."""
        if asked.get("max_steps", -1) != -1:
            return {}
        epochs = asked.get("max_epochs")
        if epochs is None:
            epochs = self.epochs
        if asked.get("val_check_interval") is not None:
            return {"max_epochs": epochs}
        return {"max_epochs": epochs, "check_val_every_n_epoch": validation_interval(epochs)}


def spec(name: str, **arguments: Any) -> Config:
    """One of this package's public classes, with its arguments."""
    return {"class_path": f"mtl_mwgrad.{name}", "init_args": arguments}


def method_defaults(temperature: float) -> Config:
    """The model's arguments that every recipe starts from."""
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
    """The temperature of a Bayesian posterior. It is 1 / rows, since the losses are means over the rows."""
    return float(f"{1 / rows:.3g}")


def build_model(
    config: Config, tasks: Mapping[str, Task], encoder: TableEncoder, overrides: Mapping[str, Any]
) -> MWGraDModule:
    """The model of a recipe's `config`, with a trunk that fits the `encoder`. `overrides` replace its arguments."""
    specs = dict(config)
    for key in specs.keys() & _FACTORIES:
        specs[key] = specs[key] | {"factory": True}
    specs["trunk"]["init_args"] = specs["trunk"]["init_args"] | encoder.trunk_arguments
    return MWGraDModule(**{"tasks": tasks, **build(specs), **overrides})


def with_whole_validations(epochs: int) -> int:
    """The nearest number of epochs that `validation_interval` can divide. With a prime, every epoch would validate."""
    between_validations = max(round(epochs / VALIDATIONS), 1)
    return between_validations * round(epochs / between_validations)


def validation_interval(epochs: int) -> int:
    """The number of epochs between validations. It divides `epochs`, so that the final state is validated too."""
    interval = max(epochs // (VALIDATIONS - 2), 1)
    while epochs % interval:
        interval -= 1
    return interval
