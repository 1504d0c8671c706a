"""From what a `train` command asks for to its settings, with what the DataModule or `--init_from` fills in."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer

from mtl_mwgrad import downloads
from mtl_mwgrad.checkpoints import checkpoint_format
from mtl_mwgrad.checkpoints.data_settings import data_arguments
from mtl_mwgrad.checkpoints.specs import resolve
from mtl_mwgrad.cli.runs import assembly, processes, run_folders
from mtl_mwgrad.cli.settings import defaults
from mtl_mwgrad.cli.settings.config_files import CONFIGS, find_config, read_config, shipped_configs
from mtl_mwgrad.cli.settings.flags import take_flags
from mtl_mwgrad.cli.settings.parsing import DEFAULT_ROOT, Settings, parse
from mtl_mwgrad.data.run_request import SETTLED, RunRequest
from mtl_mwgrad.files import exists
from mtl_mwgrad.training.hardware import embedding_on, own_devices

Earlier = Mapping[str, Any]
#: The Trainer's arguments that decide how many ranks there are, and how they start.
_RANK_ARGUMENTS = ("accelerator", "devices", "num_nodes", "strategy", "plugins")
#: Where the command leaves one of the model's arguments open, a resumed run keeps what it had.
_KEPT_ON_RESUMING = ("lr_scheduler_interval", "normalize_gradients")
_NO_DOWNLOAD = "--print_config starts none. Train once, or add `--recipe none` to print the settings without a recipe."


class Request:
    """A command's configs and flags. With `--ckpt_path last` and no config, it takes the newest run's config.yaml."""

    def __init__(self, arguments: list[str]) -> None:
        named, self._flags = take_flags(arguments, "--config", "-c")
        self._configs = [find_config(name) for _, name in named]
        given = dict(take_flags(self._flags, "--ckpt_path", "--trainer.default_root_dir")[0])
        if not self._configs and given.get("--ckpt_path") == "last":
            root = given.get("--trainer.default_root_dir", DEFAULT_ROOT)
            self._configs = [run_folders.runs_under(Path(root).expanduser())[0] / "config.yaml"]
            self._flags = ["--trainer.default_root_dir", root, *self._flags]
        self.name = "+".join(path.stem for path in self._configs) or "run"
        #: The settings before anything is filled in.
        self.asked = parse(self._configs, self._flags)
        self.prints, self.ckpt_path, self.trusts = (
            self.asked.pop(key) for key in ("print_config", "ckpt_path", "trust")
        )
        if self.asked.get("data") is None:
            complete = [c for c in shipped_configs() if "class_path" in read_config(CONFIGS / c).get("data", {})]
            raise ValueError(
                f"No data is chosen. Begin with --config and your own file, or one of: {', '.join(complete)}."
            )
        self._parsed: dict[str, Settings] = {}
        self._settled: Any = None

    def settings(
        self, earlier: Earlier | None = None, checkpoint: Mapping[str, Any] | None = None, compares: bool = False
    ) -> Settings:
        """The complete settings. A run that is resumed keeps what was picked for it, and its release's defaults.

        Args:
            earlier: The settings of the run to resume, from its config.yaml or from its checkpoint.
            checkpoint: That checkpoint.
            compares: Whether they are only to be compared with `earlier`.
        """
        asked, path = self.asked, self.asked["init_from"]
        # A run that resumes from its own config.yaml does not need the file that it was started from.
        origin = self.origin if path and (self.ckpt_path is None or exists(path)) else None
        proposed = self._proposal(earlier, checkpoint, origin, trains=not (compares or self.prints))
        name, settled = proposed.pop("recipe", "none"), proposed.pop(SETTLED, {})
        if asked["recipe"] not in ("auto", name):
            raise ValueError(f"The recipe {asked['recipe']} is for a TableDataModule. Leave it out.")
        beneath = [proposed] if proposed and asked["recipe"] != "none" else []
        beneath += [defaults.of_origin(origin, asked)] if origin else []
        if (key := repr(beneath)) not in self._parsed:  # the search for the last run asks many times
            self._parsed[key] = parse([*beneath, *self._configs], self._flags) if beneath else asked
        settings: Settings = {part: deepcopy(self._parsed[key][part]) for part in asked} | {"recipe": name}
        earlier, data = earlier or {}, data_arguments(settings)
        data |= {argument: value for argument, value in settled.items() if argument in data}
        settings["monitor"] = settings["monitor"] or earlier.get("monitor", "val/score")
        for key in _KEPT_ON_RESUMING:
            if settings["model"][key] is None:
                settings["model"][key] = (earlier.get("model") or {}).get(key)
        return settings

    def datamodule(self, settings: Settings) -> Any:
        """For the latest `settings`."""
        return assembly.make_datamodule(settings["data"]) if self._settled is None else self._settled

    @cached_property
    def origin(self) -> dict[str, Any]:
        """The checkpoint that `--init_from` names."""
        return checkpoint_format.read(self.asked["init_from"], self.trusts)

    def _proposal(self, earlier: Earlier | None, checkpoint: Any, origin: Any, trains: bool) -> Settings:
        """The config that the DataModule proposes, if it has `default_settings`."""
        if not hasattr(resolve(self.asked["data"]["class_path"]), "default_settings"):
            return {}
        data = assembly.make_datamodule(self.asked["data"])  # anew, since the method may change it
        # A run that only prints its settings may ask for devices that this machine lacks.
        devices = run_folders.batching(self.asked).get("devices", 1) if self.prints else self._ranks.world_size
        run = RunRequest(deepcopy(self.asked), earlier, checkpoint, origin, trains, devices, self._on_first_rank)
        with downloads.refused(_NO_DOWNLOAD) if self.prints else embedding_on(*own_devices(self._ranks)):
            proposed = data.default_settings(run)
        if not isinstance(proposed, dict):
            raise ValueError(f"{type(data).__name__}.default_settings must return a config's dict, not {proposed!r}.")
        self._settled = data if SETTLED in proposed else None
        return dict(proposed)

    @cached_property
    def _ranks(self) -> Trainer:
        arguments = {key: self.asked["trainer"][key] for key in _RANK_ARGUMENTS}
        return assembly.make_trainer(arguments | {"logger": False}, [])

    def _on_first_rank(self, function: Callable[[], Any]) -> Any:
        if self.prints or not processes.have_all_started(self._ranks):
            return function()
        return processes.from_first_rank(self._ranks, function() if self._ranks.is_global_zero else None)
