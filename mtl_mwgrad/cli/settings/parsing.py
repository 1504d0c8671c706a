"""From configs and flags to a run's checked settings, through LightningCLI's parser."""

import inspect
import re
from collections.abc import Sequence
from copy import deepcopy
from enum import Enum
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import yaml
from jsonargparse import ActionConfigFile, DefaultHelpFormatter, Namespace
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser

from mtl_mwgrad.checkpoints.specs import describe
from mtl_mwgrad.cli import working_folder
from mtl_mwgrad.cli.settings import network_spec
from mtl_mwgrad.cli.settings.config_files import Settings, flat, read_config, shipped_configs
from mtl_mwgrad.cli.settings.flags import flag_value, parse_value, take_flags
from mtl_mwgrad.cli.settings.model_class import class_path, model_arguments, take_model_class
from mtl_mwgrad.cli.settings.parser_errors import one_line_errors
from mtl_mwgrad.cli.settings.public_classes import public_classes
from mtl_mwgrad.tasks.task import Task
from mtl_mwgrad.training.method_module import MethodModule
from mtl_mwgrad.training.module import MWGraDModule
from mtl_mwgrad.training.particle_module import DEFAULT_MUON, ParticleModule

RecipeName = Literal["auto", "none", "noisy", "smooth", "shallow", "plain", "precise", "finetune", "adapters"]

DEFAULT_ROOT = "runs"
#: The short name Muon means this package's class. torch has one of that name too, which refuses biases.
_MUON = re.compile(r"(?<![\w.])Muon\b")
_TRAINER_DEFAULTS = {"default_root_dir": DEFAULT_ROOT, "log_every_n_steps": 10, "enable_model_summary": False}
_MODEL_DEFAULTS = {
    "estimator": {"class_path": "mtl_mwgrad.Blob"},
    "weighting": {"class_path": "mtl_mwgrad.ProjectedGradient"},
    "optimizer": {"class_path": "torch.optim.AdamW", "init_args": {"lr": 0.005}},
    "lr_scheduler": {"class_path": "mtl_mwgrad.WarmupLinearDecay"},
}
_PARTICLE_DEFAULTS = {"optimizer": {"class_path": "mtl_mwgrad.Muon", "init_args": describe(DEFAULT_MUON)}}
_DATA_HELP = """The DataModule: MultiFashion, MultiMNIST, MultiFashionMNIST, TableDataModule, PublishedOverlays or \
an import path. Its arguments are flags too: --data.root DIR, --data.batch_size N (per device), --data.train_size N, \
--data.val_size N, --data.test_size N. `--data.help MultiFashion` lists them all."""
_TRUNK_HELP = """ConvNet (the default for images), CompactNet, LeNet, SharedMLP (for tables), MLP, MMoE, PLE, or \
the import path of any factory of an nn.Module. Its arguments are flags too: --model.trunk.width 32."""
_RECIPE_HELP = """The defaults for a table. `auto` picks them by a short trial, and `none` leaves them \
as they are for any other data. `finetune` trains the encoder of a table's text or photos too, \
and `adapters` gives each particle its own low-rank changes to it."""
_BACKBONE_HELP = """One network in front of all trunks: ResidualBackbone, FullResolutionBackbone, or the import \
path of any factory. The trunk is then Identity by default, so that the particles are the heads alone."""
_ROLE_HELP = {
    "trunk": _TRUNK_HELP,
    "backbone": _BACKBONE_HELP,
    "make_network": "The import path of a class or function that makes a network. Its arguments are flags too.",
    "losses": "The import path of a function of (network, batch). Its further arguments are flags too.",
}


def parse(configs: Sequence[Path | Settings], flags: list[str]) -> Settings:
    """The complete settings, as plain data. Later configs override earlier ones, and flags override all.

    Args:
        configs: The user's files, or defaults that the user did not write, such as a table's recipe.
        flags: The other arguments of the command.
    """
    read = [_read(config) for config in configs]
    flags = _normalised(flags)
    users_own = [config for source, config in zip(configs, read, strict=True) if isinstance(source, Path)]
    working_folder.add_if_named([users_own, flags])
    cls, flags = take_model_class(read, flags)
    untaken = model_arguments(cls._shipped_class()).keys() - model_arguments(cls)
    for source, config in zip(configs, read, strict=True):
        model = config.get("model", {})
        for key in untaken & model.keys():
            if model[key] is None or not isinstance(source, Path):  # The user did not ask for it.
                del model[key]
    networks, flags = _take_networks(network_spec.roles_of(cls), read, flags)
    settings = _parsed(_parser(cls), read, flags)

    model = settings["model"]
    for role, spec in networks.items():
        if model[role] is not None:  # The parser found it in the file of `--model FILE`.
            spec = network_spec.updated(role, spec, model[role])
        model[role] = spec or None
    for key in untaken:
        if model.setdefault(key, None) is not None:
            raise ValueError(
                f"{cls.__name__} takes no `{key}`. Leave out model.{key}, or pass it on in the constructor."
            )
    if cls is not MWGraDModule:
        settings["model"] = {"class_path": class_path(cls)} | model
    return settings


def _read(source: Path | Settings) -> Settings:
    """The config without its empty sections, and with the model's arguments `flat`."""
    config = read_config(source) if isinstance(source, Path) else deepcopy(source)
    config = {key: value for key, value in config.items() if value is not None}
    for section in ("model", "trainer"):
        if not isinstance(config.get(section, {}), dict):
            raise ValueError(f"{source}: {section} must hold `key: value` lines, and is {config[section]!r}.")
    if "model" in config:
        config["model"] = flat(config["model"], "model")
    return _with_our_muon(config)


def _normalised(flags: list[str]) -> list[str]:
    """The flags with the model's arguments flat too, and with the full name of `Muon`."""
    words = []
    for before, word in pairwise(["", *flags]):
        if word.startswith("--model.init_args."):
            word = word.replace(".init_args", "", 1)
        if "optimizer" in before or "optimizer" in word:
            word = _MUON.sub("mtl_mwgrad.Muon", word)
        words.append(word)
    return words


def _take_networks(
    roles: Sequence[str], configs: list[Settings], flags: list[str]
) -> tuple[dict[str, Settings], list[str]]:
    """The specs of the model's factories, and the other flags. The `configs` lose these settings."""
    networks: dict[str, Settings] = {}
    for role in roles:
        values = []
        for config in configs:
            if role in config.get("model", {}):
                values.append(config["model"].pop(role))
            if f"model.{role}" in config:
                values.append(config.pop(f"model.{role}"))
        own_flags, flags = take_flags(flags, f"--model.{role}")
        for flag, text in own_flags:
            value = flag_value(flag, text)
            for key in reversed(flag.split(".")[2:]):
                value = {key: value}
            values.append(value)
        networks[role] = {}
        for value in values:
            networks[role] = network_spec.updated(role, networks[role], value)
    return networks, flags


def _parsed(parser: LightningArgumentParser, configs: list[Settings], flags: list[str]) -> Settings:
    arguments = []
    for config in configs:
        arguments += ["--config", yaml.safe_dump(config, sort_keys=False, default_flow_style=True)]
    with one_line_errors(parser):
        parsed = parser.parse_args([*arguments, *flags])
        # The parser cannot write out the defaults of some of Lightning's callbacks, such as functions and devices.
        callbacks = _plain(parsed.trainer.callbacks)
        parsed.trainer.callbacks = None
        settings = parse_value(parser.dump(parsed, skip_unset=False, skip_validation=True))
    settings["trainer"]["callbacks"] = callbacks
    return settings


def _plain(value: Any) -> Any:
    """A parsed value as a config would give it."""
    if isinstance(value, Namespace):
        return _plain(value.as_dict())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Enum):
        return value.value
    if inspect.isroutine(value) or inspect.isclass(value):
        return f"{value.__module__}.{value.__qualname__}"
    return value if isinstance(value, str | int | float | None) else str(value)


def _with_our_muon(value: Any, key: str = "") -> Any:
    if isinstance(value, dict):
        return {name: _with_our_muon(item, f"{key}.{name}") for name, item in value.items()}
    return "mtl_mwgrad.Muon" if value == "Muon" and "optimizer" in key else value


def trainer_arguments(trainer: Settings) -> dict[str, Any]:
    """The Trainer's settings with their loggers, callbacks and plugins built."""
    parser = _trainer_parser()
    with one_line_errors(parser):
        parsed = parser.parse_object({"trainer": deepcopy(trainer)})
        return dict(vars(parser.instantiate(parsed).trainer))


@cache
def _trainer_parser() -> LightningArgumentParser:
    parser = LightningArgumentParser(exit_on_error=False)
    parser.add_lightning_class_args(Trainer, "trainer")
    return parser


@cache
def _parser(cls: type[MethodModule]) -> LightningArgumentParser:
    public_classes()  # The parser looks a short name such as Blob up among the imported classes.
    parser = LightningArgumentParser(
        prog="mwgrad train",
        usage="%(prog)s --config FILE [--config FILE ...] [--model.KEY V] [--data.KEY V] [--trainer.KEY V]",
        description="Train an ensemble, then test its best checkpoint. Flags override the configs.",
        formatter_class=_ShortHelp,
        exit_on_error=False,
        print_config=None,
        allow_abbrev=False,
    )
    configs = f"A YAML file; repeat it to stack several. Shipped: {', '.join(shipped_configs())}."
    parser.add_argument("-c", "--config", action=ActionConfigFile, help=configs)
    parser.add_argument("--print_config", action="store_true", help="Print the settings and stop.")
    parser.add_argument("--ckpt_path", type=str | None, help="Resume from this file, or from the `last` run.")
    parser.add_argument("--init_from", type=str | None, help="Fine-tune: start from this checkpoint's networks.")
    parser.add_argument("--trust", action="store_true", help="Import the modules that --init_from's file names.")
    parser.add_argument("--recipe", type=RecipeName, default="auto", help=_RECIPE_HELP)
    parser.add_argument("--monitor", type=Literal["val/score", "val/loss"] | None, help="Picks best.ckpt: val/score.")
    parser.add_argument("--seed_everything", type=bool | int, default=0, help="The seed; true draws one.")
    roles = network_spec.roles_of(cls)
    is_particle_module = issubclass(cls, ParticleModule)
    parser.add_class_arguments(cls, "model", skip={"tasks", *roles}, sub_configs=True, fail_untyped=False)
    groups = parser.groups or {}
    model = groups["model"]
    for role in roles:
        model.add_argument(f"--model.{role}", type=str | None, help=_ROLE_HELP[role])
    if not is_particle_module:
        model.add_argument("--model.tasks", type=dict[str, Task] | None, help="By default the DataModule's `tasks`.")
    parser.add_subclass_arguments(LightningDataModule, "data", fail_untyped=False, help=_DATA_HELP)
    groups["data"].title = "The data"
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.set_defaults({f"trainer.{key}": value for key, value in _TRAINER_DEFAULTS.items()})
    own = model_arguments(cls)
    inherited = model_arguments(cls._shipped_class())
    defaults = _MODEL_DEFAULTS | (_PARTICLE_DEFAULTS if is_particle_module else {})
    for key, default in defaults.items():
        if key in own and own[key] is inherited[key]:  # A subclass's own default stands.
            parser.set_defaults({f"model.{key}": deepcopy(default)})
    return parser


class _ShortHelp(DefaultHelpFormatter):
    """Leaves out the lists of subclasses, which would be most of the help."""

    def _expand_help(self, action: Any) -> str:
        return re.sub(r", known subclasses: [^)]*", "", super()._expand_help(action))
