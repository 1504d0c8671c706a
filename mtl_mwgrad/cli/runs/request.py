"""From what a `train` command asks for to its settings, with what the DataModule or `--init_from` fills in."""

from collections.abc import Callable
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningDataModule, Trainer

from mtl_mwgrad import downloads
from mtl_mwgrad.checkpoints import Checkpoint
from mtl_mwgrad.checkpoints.data_settings import data_arguments
from mtl_mwgrad.checkpoints.specs import resolve
from mtl_mwgrad.cli.runs import assembly, processes, run_folders
from mtl_mwgrad.cli.settings import defaults
from mtl_mwgrad.cli.settings.config_files import CONFIGS, Settings, find_config, read_config, shipped_configs
from mtl_mwgrad.cli.settings.flags import take_flags
from mtl_mwgrad.cli.settings.parsing import DEFAULT_ROOT, parse
from mtl_mwgrad.cli.stored_models import read_checkpoint
from mtl_mwgrad.data.run_request import SETTLED, RunRequest
from mtl_mwgrad.files import exists
from mtl_mwgrad.training.hardware import embedding_on, own_devices
from mtl_mwgrad.training.open_settings import kept_on_resuming

#: The Trainer's arguments that decide how many ranks there are, and how they start.
_RANK_ARGUMENTS = ("accelerator", "devices", "num_nodes", "strategy", "plugins")
_NO_DOWNLOAD = "--print_config starts none. Train once, or add `--recipe none` to print the settings without a recipe."


class Request:
    """A command's configs and flags. With `--ckpt_path last` and no config, it takes the newest run's config.yaml.

    Attributes:
        name: What the run's folder is named after.
        asked: The settings before anything is filled in.
    """

    def __init__(self, arguments: list[str]) -> None:
        named, self._flags = take_flags(arguments, "--config", "-c")
        self._configs = [find_config(name) for _, name in named]
        given = dict(take_flags(self._flags, "--ckpt_path", "--trainer.default_root_dir")[0])
        if not self._configs and given.get("--ckpt_path") == "last":
            root = given.get("--trainer.default_root_dir", DEFAULT_ROOT)
            self._configs = [run_folders.runs_under(Path(root).expanduser())[0] / "config.yaml"]
            self._flags = ["--trainer.default_root_dir", root, *self._flags]
        self.name = "+".join(path.stem for path in self._configs) or "run"
        self.asked = parse(self._configs, self._flags)
        self.prints: bool = self.asked.pop("print_config")
        self.ckpt_path: str | None = self.asked.pop("ckpt_path")
        self.trusts: bool = self.asked.pop("trust")
        if self.asked.get("data") is None:
            complete = ", ".join(filter(_chooses_data, shipped_configs()))
            raise ValueError(f"No data is chosen. Begin with --config and your own file, or one of: {complete}.")
        self._parsed: dict[str, Settings] = {}
        self._settled_data: LightningDataModule | None = None

    def settings(
        self, earlier: Settings | None = None, checkpoint: Checkpoint | None = None, compares: bool = False
    ) -> Settings:
        """The complete settings. Where the command leaves one open, a resumed run keeps what it had.

        Args:
            earlier: The settings of the run to resume, from its config.yaml or from its checkpoint.
            checkpoint: That checkpoint.
            compares: Whether the result is only to be compared with `earlier`.
        """
        path = self.asked["init_from"]
        # A run that resumes from its own config.yaml does not need the file that it was started from.
        origin = self.origin if path and (self.ckpt_path is None or exists(path)) else None
        proposed = self._proposal(earlier, checkpoint, origin, trains=not (compares or self.prints))
        recipe = proposed.pop("recipe", "none")
        settled = proposed.pop(SETTLED, {})
        if self.asked["recipe"] not in ("auto", recipe):
            raise ValueError(f"The recipe {self.asked['recipe']} is for a TableDataModule. Leave it out.")
        beneath = []
        if proposed and self.asked["recipe"] != "none":
            beneath.append(proposed)
        if origin:
            beneath.append(defaults.of_origin(origin, self.asked))
        settings = self._asked_over(beneath) | {"recipe": recipe}
        data = data_arguments(settings)
        data |= {argument: value for argument, value in settled.items() if argument in data}
        if earlier is not None:
            # A checkpoint that was saved in Python names no monitor, and a search may meet another program's config.
            settings["model"] |= kept_on_resuming(settings["model"], earlier.get("model") or {})
            settings["monitor"] = settings["monitor"] or earlier.get("monitor")
        settings["monitor"] = settings["monitor"] or "val/score"
        return settings

    def datamodule(self, settings: Settings) -> LightningDataModule:
        """For the `settings` that were returned last. One that has already read its data for them is used again."""
        return assembly.make_datamodule(settings["data"]) if self._settled_data is None else self._settled_data

    @cached_property
    def origin(self) -> Checkpoint:
        """The checkpoint that `--init_from` names."""
        return read_checkpoint(self.asked["init_from"], self.trusts)

    def hand_over_ranks(self, trainer: Trainer) -> None:
        """Let `trainer` end the ranks that were started for the DataModule's proposal, should the run fail."""
        if self._proposes:
            processes.hand_over_ranks(self._ranks, trainer)

    def _asked_over(self, beneath: list[Settings]) -> Settings:
        """The command's settings over the default configs `beneath`. The search for the last run asks many times."""
        key = repr(beneath)
        if key not in self._parsed:
            self._parsed[key] = parse([*beneath, *self._configs], self._flags) if beneath else self.asked
        return {part: deepcopy(self._parsed[key][part]) for part in self.asked}

    @property
    def _proposes(self) -> bool:
        """Any DataModule may have the method `default_settings`, whatever its base class."""
        return hasattr(resolve(self.asked["data"]["class_path"]), "default_settings")

    def _proposal(
        self, earlier: Settings | None, checkpoint: Checkpoint | None, origin: Checkpoint | None, trains: bool
    ) -> Settings:
        """The config that the DataModule proposes, if any."""
        if not self._proposes:
            return {}
        data: Any = assembly.make_datamodule(self.asked["data"])  # A new one, since the method may change it.
        if self.prints:  # The settings may ask for devices that this machine lacks.
            devices = run_folders.batching(self.asked).get("devices", 1)
            context = downloads.refused(_NO_DOWNLOAD)
        else:
            devices = self._ranks.world_size
            context = embedding_on(*own_devices(self._ranks))
        run = RunRequest(deepcopy(self.asked), earlier, checkpoint, origin, trains, devices, self._on_first_rank)
        with context:
            proposed = data.default_settings(run)
        if not isinstance(proposed, dict):
            raise ValueError(f"{type(data).__name__}.default_settings must return a config's dict, not {proposed!r}.")
        self._settled_data = data if SETTLED in proposed else None
        return dict(proposed)

    @cached_property
    def _ranks(self) -> Trainer:
        """A Trainer that only knows the ranks. The real one needs the complete settings."""
        arguments = {key: self.asked["trainer"][key] for key in _RANK_ARGUMENTS}
        return assembly.make_trainer(arguments | {"logger": False}, [])

    def _on_first_rank(self, function: Callable[[], processes.Value]) -> processes.Value:
        return function() if self.prints else processes.on_first_rank(self._ranks, function)


def _chooses_data(shipped_config: str) -> bool:
    return "class_path" in read_config(CONFIGS / shipped_config).get("data", {})
