"""From what a `train` command asks for to its settings, with what a table's recipe or `--init_from` fills in."""

from collections.abc import Mapping
from contextlib import nullcontext
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import Any

from mtl_mwgrad import downloads
from mtl_mwgrad.checkpoints import checkpoint_format
from mtl_mwgrad.checkpoints.specs import resolve
from mtl_mwgrad.cli.runs import assembly, recipe_plan, run_folders
from mtl_mwgrad.cli.settings import defaults
from mtl_mwgrad.cli.settings.config_files import CONFIGS, data_arguments, find_config, read_config, shipped_configs
from mtl_mwgrad.cli.settings.flags import take_flags
from mtl_mwgrad.cli.settings.parsing import DEFAULT_ROOT, Settings, parse
from mtl_mwgrad.files import require_local
from mtl_mwgrad.tables.datamodule import TableDataModule
from mtl_mwgrad.tables.recipes import presets

Earlier = Mapping[str, Any]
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

    def settings(self, earlier: Earlier | None = None, checkpoint: Mapping[str, Any] | None = None) -> Settings:
        """The complete settings. A run that is resumed keeps what was picked for it, and its release's defaults.

        Args:
            earlier: The settings of the run to resume, from its config.yaml or from its checkpoint.
            checkpoint: That checkpoint.
        """
        asked, name, beneath = self.asked, self._recipe_name(earlier), []
        with downloads.refused(_NO_DOWNLOAD) if self.prints else nullcontext():
            plan = None if name == "none" else self._plan(name, earlier, checkpoint)
        if plan is not None:
            name, beneath = plan.name, [defaults.of_recipe(plan.model, plan.epochs, asked)]
        # A run that resumes from its own config.yaml does not need the file that it was started from.
        if asked["init_from"] and (self.ckpt_path is None or Path(asked["init_from"]).expanduser().exists()):
            beneath.append(defaults.of_origin(self.origin, asked))
        if (key := repr(beneath)) not in self._parsed:  # the search for the last run asks many times
            self._parsed[key] = parse([*beneath, *self._configs], self._flags) if beneath else asked
        settings: Settings = {part: deepcopy(self._parsed[key][part]) for part in asked} | {"recipe": name}
        earlier, data = earlier or {}, data_arguments(settings)
        if plan is not None:
            data |= {argument: value for argument, value in plan.data.items() if argument in data}
            self._latest_plan = plan
        elif "stratify" in data and not data_arguments(earlier).get("stratify", True):
            data["stratify"] = False
        settings["monitor"] = settings["monitor"] or earlier.get("monitor", "val/score")
        if settings["model"]["lr_scheduler_interval"] is None:
            settings["model"]["lr_scheduler_interval"] = (earlier.get("model") or {}).get("lr_scheduler_interval")
        return settings

    def datamodule(self, settings: Settings) -> Any:
        """For the latest `settings`. Under a recipe it is the table that may have been read already."""
        if settings["recipe"] == "none":
            return assembly.make_datamodule(settings["data"])
        vars(self._table).update(self._latest_plan.data)
        return self._table

    @cached_property
    def origin(self) -> dict[str, Any]:
        """The checkpoint that `--init_from` names."""
        require_local(self.asked["init_from"])
        return checkpoint_format.read(self.asked["init_from"], self.trusts)

    def _recipe_name(self, earlier: Earlier | None) -> str:
        """It is `auto` only where the table must decide."""
        asked = self.asked
        if asked["recipe"] != "auto":
            return asked["recipe"]
        is_table = issubclass(resolve(asked["data"]["class_path"]), TableDataModule)
        if not is_table or data_arguments(asked).get("image_column") or asked["model"]["backbone"]:
            return "none"
        # The search for the last run compares every config.yaml, and finetune would refuse another run's table.
        if earlier and "trainer" in earlier and earlier.get("recipe") == "finetune":
            then, now = data_arguments(earlier), data_arguments(asked)
            return "finetune" if all(then.get(key) == now.get(key) for key in ("path", "targets")) else "none"
        if earlier is not None or asked["init_from"]:
            return (earlier or self.origin.get("run", {})).get("recipe", "none")
        return "auto"

    def _plan(self, name: str, earlier: Earlier | None, checkpoint: Mapping[str, Any] | None) -> recipe_plan.RunPlan:
        self._table = assembly.make_datamodule(self.asked["data"])  # anew, since a plan may change how it is read
        if not isinstance(self._table, TableDataModule):
            raise presets.not_for_this_data(name)
        if name == "finetune":
            self._table.finetune_encoders()
        if earlier is not None:
            return recipe_plan.resumed(name, self._table, earlier, checkpoint)
        if self.asked["init_from"]:
            assembly.inherit_schema(self.origin, self._table)
        return recipe_plan.new(name, self._table, self.asked, self.prints)
