"""From configs and flags to a run's checked settings, through LightningCLI's parser."""

import re
from argparse import ArgumentError
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ActionConfigFile, DefaultHelpFormatter
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser

import mtl_mwgrad
from mtl_mwgrad.checks import suggestion
from mtl_mwgrad.cli import trunk_spec
from mtl_mwgrad.cli.config_files import parse_value, read_config, shipped_configs
from mtl_mwgrad.cli.flags import flag_value, take_flags
from mtl_mwgrad.models.tasks import Task
from mtl_mwgrad.training.module import MWGraDModule

Settings = dict[str, Any]

DEFAULT_ROOT = "runs"
_TRAINER_DEFAULTS = {"default_root_dir": DEFAULT_ROOT, "log_every_n_steps": 10, "enable_model_summary": False}
_DATA_HELP = """The DataModule: MultiFashion, MultiMNIST, MultiFashionMNIST, TableDataModule, PublishedOverlays or \
an import path. Its arguments are flags too: --data.root DIR, --data.batch_size N (per device), --data.train_size N, \
--data.val_size N, --data.test_size N. `--data.help MultiFashion` lists them all."""
_TRUNK_HELP = """ConvNet (the default for images), LeNet, MLP (the default for tables), or the import path of any \
factory of an nn.Module. Its arguments are flags too: --model.trunk.width 32."""


def parse(configs: list[Path], flags: list[str]) -> Settings:
    """Later configs override earlier ones, and flags override all. The result is plain data."""
    parser = _parser()
    trunk: trunk_spec.Spec = {}
    arguments: list[str] = []
    for path in configs:
        config = read_config(path)
        if isinstance(config.get("model"), dict) and "trunk" in config["model"]:
            trunk = trunk_spec.updated(trunk, [], config["model"].pop("trunk"))
        elif "model.trunk" in config:
            trunk = trunk_spec.updated(trunk, [], config.pop("model.trunk"))
        arguments += ["--config", yaml.safe_dump(config, sort_keys=False, default_flow_style=True)]
    trunk_flags, flags = take_flags(flags, "--model.trunk")
    for flag, text in trunk_flags:
        trunk = trunk_spec.updated(trunk, flag.split(".")[2:], flag_value(flag, text))
    with one_line_errors(parser):
        parsed = parser.parse_args([*arguments, *flags])
        settings = parse_value(parser.dump(parsed, skip_none=False))
    settings["model"]["trunk"] = trunk or None
    return settings


def trainer_arguments(trainer: dict[str, Any]) -> dict[str, Any]:
    """The Trainer's settings with their loggers, callbacks and plugins built."""
    parser = LightningArgumentParser(exit_on_error=False)
    parser.add_lightning_class_args(Trainer, "trainer")
    with one_line_errors(parser):
        return dict(vars(parser.instantiate(parser.parse_object({"trainer": trainer})).trainer))


@contextmanager
def one_line_errors(parser: LightningArgumentParser) -> Iterator[None]:
    try:
        yield
    except ArgumentError as error:
        known = [option for action in parser._actions for option in action.option_strings]
        raise ValueError(_condensed(str(error), known)) from None


def _parser() -> LightningArgumentParser:
    for name in mtl_mwgrad.__all__:  # a short name such as Blob is looked up among the imported classes
        getattr(mtl_mwgrad, name)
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
    parser.add_argument("--seed_everything", type=bool | int, default=0, help="The seed; true draws one.")
    parser.add_class_arguments(MWGraDModule, "model", skip={"trunk", "tasks"}, sub_configs=True)
    model = parser.groups["model"]  # type: ignore[index]
    model.add_argument("--model.trunk", type=str | None, help=_TRUNK_HELP)
    model.add_argument("--model.tasks", type=dict[str, Task] | None, help="By default the DataModule's `tasks`.")
    parser.add_subclass_arguments(LightningDataModule, "data", fail_untyped=False, help=_DATA_HELP)
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.set_defaults({f"trainer.{key}": value for key, value in _TRAINER_DEFAULTS.items()})
    parser.set_defaults(
        {
            "model.estimator": {"class_path": "mtl_mwgrad.Blob"},
            "model.weighting": {"class_path": "mtl_mwgrad.ProjectedGradient"},
            "model.optimizer": {"class_path": "torch.optim.AdamW", "init_args": {"lr": 0.005}},
            "model.lr_scheduler": {"class_path": "mtl_mwgrad.WarmupLinearDecay"},
        }
    )
    return parser


class _ShortHelp(DefaultHelpFormatter):
    """Leaves out the lists of subclasses, which would be most of the help."""

    def _expand_help(self, action: Any) -> str:
        return re.sub(r", known subclasses: [^)]*", "", super()._expand_help(action))


def _condensed(message: str, known_flags: list[str]) -> str:
    """jsonargparse reports on every member of a union type: keep the key, and the line that says most."""
    if unknown := re.search(r"[Uu]nrecognized arguments: (\S+)", message):
        flag = unknown[1].partition("=")[0]
        return f"There is no flag {flag}.{suggestion(flag, known_flags)} See --help."
    if unknown := re.search(r"(?:Group '(\S+)' does not accept option|Option) '(\S+)'", message.splitlines()[0]):
        key = ".".join(filter(None, unknown.groups()))
        return f"There is no setting {key}.{suggestion(key, [flag[2:] for flag in known_flags])} See --help."
    lines = [line.strip(" -") for line in message.splitlines() if line.strip(" -")]
    keys = [key for key in re.findall(r'Parser key "([^"]+)"', message) if key != "config"]
    noise = re.compile(r"Parser key \S+$|Does not validate|Subtypes|Errors:|Given value|Problem with|NoneType")
    details = [re.sub(r'^(Parser key "[^"]+": )+', "", line) for line in lines if not noise.search(line)]
    detail = re.sub(r"<class '(\w+)'>", r"\1", details[0] if details else lines[-1]).rstrip(".")
    value = re.search(r"Given value: (.*)", message)
    got = f", not {value[1]}" if value and detail.startswith("Expected") and "Got value" not in detail else ""
    return f"{'.'.join(dict.fromkeys(keys)) or 'The settings'}: {detail[:300]}{got}. See --help."
