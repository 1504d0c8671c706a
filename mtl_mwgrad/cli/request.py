"""From what a `train` command asks for to its settings, with what a table's recipe or `--init_from` fills in."""

import logging
from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import Any

from mtl_mwgrad.checkpoints import checkpoint_format
from mtl_mwgrad.checkpoints.specs import build, resolve
from mtl_mwgrad.checkpoints.trust import require_trusted
from mtl_mwgrad.cli import network_spec, run_folders
from mtl_mwgrad.cli.config_files import CONFIGS, find_config, read_config, shipped_configs
from mtl_mwgrad.cli.flags import take_flags
from mtl_mwgrad.cli.settings import DEFAULT_ROOT, Settings, parse
from mtl_mwgrad.data.tables.module import TableDataModule
from mtl_mwgrad.training.table_recipe import TableRecipe, validation_interval

log = logging.getLogger(__name__)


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
        self._table: Any = None
        self._completed: dict[str, Settings] = {}

    def settings(self, earlier: Mapping[str, Any] | None = None) -> Settings:
        """A run that goes on from an `earlier` one keeps what was picked for that, and its release's defaults."""
        name = self.asked["recipe"]
        if name == "auto" and (
            source := earlier or (self.asked["init_from"] and self.origin.get("run", {"recipe": "none"}))
        ):
            name = source.get("recipe", "none") if self._is_table else "none"
        if name not in self._completed:
            self._completed[name] = self._under(name)
        settings = deepcopy(self._completed[name])
        earlier = earlier or {}
        settings["monitor"] = settings["monitor"] or earlier.get("monitor", "val/score")
        if settings["model"]["lr_scheduler_interval"] is None:
            settings["model"]["lr_scheduler_interval"] = (earlier.get("model") or {}).get("lr_scheduler_interval")
        if name == "none" and ((earlier.get("data") or {}).get("init_args") or {}).get("stratify") is False:
            settings["data"].setdefault("init_args", {})["stratify"] = False
        return settings

    def datamodule(self, settings: Settings) -> Any:
        """The table that the recipe has read already, if there is one."""
        if self._table is None or settings["recipe"] == "none":
            return build(settings["data"])
        self._table.batch_size = self._table._built_from["batch_size"] = settings["data"]["init_args"]["batch_size"]
        return self._table

    @cached_property
    def origin(self) -> dict[str, Any]:
        """The checkpoint that `--init_from` names."""
        return checkpoint_format.read(self.asked["init_from"])

    @property
    def _is_table(self) -> bool:
        data = self.asked["data"]
        return issubclass(resolve(data["class_path"]), TableDataModule) and not data.get("init_args", {}).get(
            "image_column"
        )

    def _under(self, name: str) -> Settings:
        data = self.asked["data"]
        if name == "auto" and (not self._is_table or self.asked["model"]["backbone"]):
            name = "none"
        bases: list[Any] = []
        if name != "none":
            self._table = self._table or build(data)
            recipe = TableRecipe(
                self._table, "noisy" if name == "auto" and self.asked["trainer"]["fast_dev_run"] else name
            )
            name, bases = recipe.name, [self._config_of(recipe)]
        if self.asked["init_from"] and not self._names_its_networks():
            bases.append({"model": self._networks_of_origin()})
        settings = parse([*bases, *self._configs], self._flags) if bases else self.asked
        settings = {key: settings[key] for key in self.asked} | {"recipe": name}
        if name != "none":
            settings["data"]["init_args"]["batch_size"] = recipe.batch_size
        return settings

    def _config_of(self, recipe: TableRecipe) -> dict[str, Any]:
        """Without the parts whose arguments would leak into what the user has put in their place."""
        model, trainer = recipe.model_settings(), {"precision": "32-true"}  # bfloat16 would blur precise targets
        asked_model, asked = self.asked["model"], self.asked["trainer"]
        weighting = asked_model["weighting"] and resolve(asked_model["weighting"]["class_path"])
        model["normalize_gradients"] = not weighting or weighting.adaptive  # so that a plain ensemble stays plain
        for key, default in {"weighting": ".ProjectedGradient", "optimizer": ".AdamW"}.items():
            if not str(
                (asked_model[key] or {}).get("class_path") if isinstance(asked_model[key], dict) else asked_model[key]
            ).endswith(default):
                del model[key]
        if asked["plugins"]:
            trainer = {}
        if asked["max_steps"] == -1 and asked["val_check_interval"] is None:
            epochs = recipe.epochs if asked["max_epochs"] is None else asked["max_epochs"]
            trainer |= {"max_epochs": epochs, "check_val_every_n_epoch": validation_interval(epochs)}  # type: ignore[dict-item]
        elif asked["max_steps"] == -1:
            trainer["max_epochs"] = recipe.epochs  # type: ignore[assignment]
        return {"model": model, "trainer": trainer}

    def _names_its_networks(self) -> bool:
        """A run that resumes from its own config.yaml does not need the file that it was started from."""
        return self.ckpt_path is not None and not Path(self.asked["init_from"]).expanduser().exists()

    def _networks_of_origin(self) -> dict[str, Any]:
        stored = self.origin["recipe"]["model"]
        model = {key: stored[key] for key in ("num_particles", "feature_dim")}
        for role in (role for role in network_spec.ROLES if stored[role] is not None):
            try:
                require_trusted(stored[role], self.trusts)
            except ValueError as error:
                if not (self.asked["model"][role] or {}).get("class_path"):
                    raise ValueError(f"The checkpoint's {role} was not taken: {error}. Or set model.{role}.") from None
            else:
                model[role] = {key: value for key, value in stored[role].items() if key != "factory"}
        return model


def describe_recipe(settings: Settings) -> None:
    """Say what the run will use, whether the recipe or the user chose it."""
    if settings["recipe"] == "none":
        return
    model, trainer = settings["model"], settings["trainer"]

    def short(spec: Any, *keys: str) -> str:
        spec = spec if isinstance(spec, dict) else {"class_path": spec}
        given = ", ".join(
            f"{key}={value}" for key, value in spec.get("init_args", {}).items() if not keys or key in keys
        )
        return f"{str(spec['class_path']).rpartition('.')[2]}({given})"

    length = f"{trainer['max_epochs']} epochs" if trainer["max_steps"] == -1 else f"{trainer['max_steps']} steps"
    log.info(
        "Recipe %s: %d × %s, %s, temperature %g, %s. Flags override it.",
        *(settings["recipe"], model["num_particles"], short(model["trunk"])),
        *(short(model["optimizer"], "lr", "weight_decay"), model["temperature"], length),
    )
