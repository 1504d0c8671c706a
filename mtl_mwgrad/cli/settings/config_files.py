"""Finding and reading YAML files, however an editor saved them."""

from pathlib import Path
from typing import Any

import yaml
from jsonargparse import get_loader

from mtl_mwgrad.checkpoints.formats import upgraded_config
from mtl_mwgrad.checks import suggestion
from mtl_mwgrad.files import SHIPPED, marked_encoding

CONFIGS = SHIPPED / "configs"


def shipped_configs() -> list[str]:
    paths = (path.relative_to(CONFIGS) for path in CONFIGS.rglob("*.yaml"))
    return [path.as_posix() for path in sorted(paths, key=lambda path: (len(path.parts), path))]


def find_config(name: str, beside: Path = Path()) -> Path:
    """The file `name`, else the shipped config of that name."""
    shipped = name.removeprefix("configs/").removesuffix(".yaml") + ".yaml"
    for path in (beside / Path(name).expanduser(), CONFIGS / shipped, CONFIGS / "methods" / shipped):
        if path.exists() and not path.is_dir():
            return path
    names = shipped_configs()
    raise FileNotFoundError(
        f"There is no config {name}.{suggestion(shipped, names)} Give a file, or one of: {', '.join(names)}."
    )


def read_config(path: Path) -> dict[str, Any]:
    data = path.read_bytes()
    try:
        text = data.decode(marked_encoding(data) or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path} is not UTF-8 or UTF-16 text (line {line}). Save it as UTF-8.") from None
    try:
        _refuse_repeated_keys(yaml.compose(text, yaml.SafeLoader), set())
        config = parse_value(text)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise ValueError(f"{path} is not valid YAML{where}: {problem}. Correct it, indenting with spaces.") from None
    if not isinstance(config, dict) or not config:
        raise ValueError(f"{path} holds no settings. A config has lines such as `trainer: {{max_epochs: 3}}`.")
    return upgraded_config(config)


def parse_value(text: str) -> Any:
    """YAML as LightningCLI reads it: unlike in PyYAML, 1e-3 is a number."""
    return get_loader("yaml")(text)


def _refuse_repeated_keys(node: yaml.Node | None, visited: set[int]) -> None:
    """PyYAML would silently drop all but the last."""
    if not isinstance(node, yaml.CollectionNode) or id(node) in visited:
        return
    visited.add(id(node))
    keys = set()
    for child in node.value:
        if isinstance(node, yaml.MappingNode):
            key, child = child
            if str(key.value) in keys:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value} stands twice", problem_mark=key.start_mark)
            keys.add(str(key.value))
        _refuse_repeated_keys(child, visited)
