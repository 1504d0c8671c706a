"""From what a `train` command asks for to its settings, with what a table's recipe or `--init_from` fills in."""

from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import Any

from mtl_mwgrad.checkpoints import checkpoint_format
from mtl_mwgrad.checkpoints.specs import resolve
from mtl_mwgrad.cli.runs import run_folders
from mtl_mwgrad.cli.runs.assembly import make_datamodule
from mtl_mwgrad.cli.settings import defaults
from mtl_mwgrad.cli.settings.config_files import CONFIGS, data_arguments, find_config, read_config, shipped_configs
from mtl_mwgrad.cli.settings.flags import take_flags
from mtl_mwgrad.cli.settings.parsing import DEFAULT_ROOT, Settings, parse
from mtl_mwgrad.data.table import TableDataModule
from mtl_mwgrad.files import require_local
from mtl_mwgrad.recipes.table_recipe import TableRecipe


class Request:
    """`--ckpt_path last` alone asks for the settings of the newest run."""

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
            complete = [own for own in shipped_configs() if "class_path" in read_config(CONFIGS / own).get("data", {})]
            raise ValueError(
                f"No data is chosen. Begin with --config and your own file, or one of: {', '.join(complete)}."
            )
        self._completed: dict[str, Settings] = {}

    def settings(self, earlier: Mapping[str, Any] | None = None) -> Settings:
        """A run that goes on from an `earlier` one keeps what was picked for that, and its release's defaults."""
        name = self._recipe_after(earlier)
        if name not in self._completed:
            self._completed[name] = self._under(name)
        settings, earlier = deepcopy(self._completed[name]), earlier or {}
        settings["monitor"] = settings["monitor"] or earlier.get("monitor", "val/score")
        if settings["model"]["lr_scheduler_interval"] is None:
            settings["model"]["lr_scheduler_interval"] = (earlier.get("model") or {}).get("lr_scheduler_interval")
        was_stratified = data_arguments(earlier).get("stratify", True)
        if name == "none" and not was_stratified and "stratify" in data_arguments(settings):
            data_arguments(settings)["stratify"] = False
        return settings

    def datamodule(self, settings: Settings) -> Any:
        """The table that the recipe has read already, if there is one."""
        if settings["recipe"] == "none":
            return make_datamodule(settings["data"])
        return self._table

    @cached_property
    def origin(self) -> dict[str, Any]:
        """The checkpoint that `--init_from` names."""
        require_local(self.asked["init_from"])
        return checkpoint_format.read(self.asked["init_from"], self.trusts)

    @cached_property
    def _table(self) -> Any:
        return make_datamodule(self.asked["data"])

    def _recipe_after(self, earlier: Mapping[str, Any] | None) -> str:
        """`auto` is left only where a trial must decide."""
        asked = self.asked
        if asked["recipe"] != "auto":
            return asked["recipe"]
        is_table = issubclass(resolve(asked["data"]["class_path"]), TableDataModule)
        if not is_table or data_arguments(asked).get("image_column") or asked["model"]["backbone"]:
            return "none"
        if earlier is not None or asked["init_from"]:
            return (earlier or self.origin.get("run", {})).get("recipe", "none")
        return "noisy" if asked["trainer"]["fast_dev_run"] else "auto"

    def _under(self, name: str) -> Settings:
        asked, beneath = self.asked, []
        if name != "none":
            recipe = TableRecipe(self._table, name)
            name, beneath = recipe.name, [defaults.of_recipe(recipe, asked)]
        # A run that resumes from its own config.yaml does not need the file that it was started from.
        if asked["init_from"] and (self.ckpt_path is None or Path(asked["init_from"]).expanduser().exists()):
            beneath.append(defaults.of_origin(self.origin, asked))
        settings = parse([*beneath, *self._configs], self._flags) if beneath else asked
        if name != "none":
            data_arguments(settings)["batch_size"] = recipe.batch_size
        return {key: settings[key] for key in asked} | {"recipe": name}
