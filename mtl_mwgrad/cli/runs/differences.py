"""How the settings of a command differ from those of an earlier run."""

import inspect
from collections.abc import Iterator

from mtl_mwgrad.checkpoints.specs import describe, resolve
from mtl_mwgrad.cli.settings.config_files import Settings, flat
from mtl_mwgrad.cli.settings.public_classes import constructor_defaults

#: The DataModule's arguments that may change on resuming, because they do not change what is computed.
INCIDENTAL = ("root", "num_workers")
#: The batch size may change against the devices. `CombinedBatch` checks their product once the loaders exist.
_MAY_CHANGE = [f"data.{name}" for name in (*INCIDENTAL, "batch_size")]
_SPEC_KEYS = {"class_path", "init_args", "dict_kwargs", "factory"}
#: The sections that hold the arguments of a class without naming it.
_SECTIONS = {"model": "mtl_mwgrad.MWGraDModule", "trainer": "lightning.pytorch.Trainer"}


def differences(then: object, now: object, key: str = "") -> Iterator[str]:
    """A phrase for each setting under `key` that has changed.

    `now` must be the user's own, because the classes that it names are imported.
    """
    if _is_unsaved(then) or _is_unsaved(now) or key in _MAY_CHANGE:
        return
    if key == "data.encoding" and then is None:  # Naming it makes no other table of the file.
        return
    if not (isinstance(then, dict) and isinstance(now, dict)):
        if then != now:
            yield f"{key} was {then}, not {now}"
    elif not (_is_spec(then) and _is_spec(now)):
        if key.endswith(("tasks", "targets")) and list(then) != list(now):
            yield f"{key} was {list(then)}, not {list(now)}"
        yield from _of_arguments(then, now, key, _SECTIONS.get(key))
    elif then["class_path"] != now["class_path"]:
        yield f"{key}.class_path was {then['class_path']}, not {now['class_path']}"
    else:
        yield from _of_arguments(_arguments(then, key), _arguments(now, key), key, now["class_path"])


def _of_arguments(then: Settings, now: Settings, key: str, class_path: str | None) -> Iterator[str]:
    """An argument that only one side gives has the class's default on the other."""
    defaults = _defaults(class_path) if class_path and then.keys() != now.keys() else {}
    for name in then | now:
        default = defaults.get(name, "not given")
        if name not in then and default is None and now[name] == []:  # A recipe has found no `log_targets`.
            continue
        yield from differences(then.get(name, default), now.get(name, default), f"{key}.{name}".lstrip("."))


def _is_unsaved(value: object) -> bool:
    """Whether it is what a checkpoint holds for something that it could not describe."""
    return isinstance(value, dict) and len(value) == 1 and isinstance(value.get("unsaved"), str)


def _is_spec(value: Settings) -> bool:
    return "class_path" in value and value.keys() <= _SPEC_KEYS


def _arguments(spec: Settings, key: str) -> Settings:
    return flat({part: value for part, value in spec.items() if part not in ("class_path", "factory")}, key)


def _defaults(class_path: str) -> Settings:
    target = resolve(class_path.rpartition(" ")[2])  # The trust check may have put a mark in front.
    if inspect.isclass(target):
        defaults = constructor_defaults(target)
    else:
        defaults = {name: parameter.default for name, parameter in inspect.signature(target).parameters.items()}
    return {name: describe(default) for name, default in defaults.items() if default is not inspect.Parameter.empty}
