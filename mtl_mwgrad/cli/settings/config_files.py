"""Finding and reading configs."""

import re
from pathlib import Path
from typing import Any

import yaml

from mtl_mwgrad.checkpoints.formats.upgrading import upgraded_config
from mtl_mwgrad.checks import suggestion
from mtl_mwgrad.files import SHIPPED

#: Plain data in the shape of a config. It may be complete, or hold only a few settings.
Settings = dict[str, Any]

CONFIGS = SHIPPED / "configs"


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, of which PyYAML would silently keep the last."""

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value} stands twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return node


# As in LightningCLI, and unlike in PyYAML, 1e-3 is a number and a date is text.
_EXPONENT = re.compile(r"^[-+]?[0-9][0-9_]*(\.[0-9_]*)?[eE][-+]?[0-9]+$")
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", _EXPONENT, list("-+0123456789"))
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def shipped_configs() -> list[str]:
    paths = (path.relative_to(CONFIGS) for path in CONFIGS.rglob("*.yaml"))
    return [path.as_posix() for path in sorted(paths, key=lambda path: (len(path.parts), path))]


def find_config(name: str, beside: Path = Path()) -> Path:
    """The file `name`, relative to the folder `beside`, or else the shipped config of that name."""
    shipped = name.removeprefix("configs/").removesuffix(".yaml") + ".yaml"
    for path in (beside / Path(name).expanduser(), CONFIGS / shipped, CONFIGS / "methods" / shipped):
        if path.exists() and not path.is_dir():
            return path
    names = shipped_configs()
    raise FileNotFoundError(
        f"There is no config {name}.{suggestion(shipped, names)} Give a file, or one of: {', '.join(names)}."
    )


def read_config(path: Path) -> Settings:
    """The settings in a YAML file, in today's format."""
    try:
        config = yaml.load(path.read_bytes(), _Loader)
    except yaml.reader.ReaderError:
        raise ValueError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        where = f" at line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        raise ValueError(
            f"{path} is not valid YAML{where}: {error.problem}. Correct it, indenting with spaces."
        ) from None
    if not isinstance(config, dict) or not config:
        raise ValueError(f"{path} holds no settings. A config has lines such as `trainer: {{max_epochs: 3}}`.")
    return upgraded_config(config)


def flat(section: Settings, name: str) -> Settings:
    """A class's arguments may stand beside its `class_path`, or under `init_args` or `dict_kwargs`. This joins them.

    Args:
        section: The settings of one class, such as the model's.
        name: What an error calls that section.
    """
    joined = dict(section)
    for key in ("init_args", "dict_kwargs"):
        arguments = joined.pop(key, None) or {}
        if not isinstance(arguments, dict):
            raise ValueError(f"{name}.{key} must hold `key: value` lines, and is {arguments!r}.")
        joined |= arguments
    return joined
