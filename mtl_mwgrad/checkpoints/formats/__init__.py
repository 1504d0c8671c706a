"""From what earlier releases stored to today's format. Each older format has one file, which converts it to the next.

An old run keeps its algorithm, its reading of columns and its split. The converters express all that as ordinary
settings, so no other part of the package knows that formats exist.
"""

from collections.abc import Mapping
from typing import Any

from mtl_mwgrad.checkpoints.formats import format_1, format_2, format_4, format_5
from mtl_mwgrad.models.ensemble import Ensemble

FORMAT_VERSION = 6
#: Per format, what brings a checkpoint to the next. Format 4 only added entries, which have defaults.
_CONVERTERS = {1: format_1.upgrade, 2: format_2.upgrade, 3: lambda _: None, 4: format_4.upgrade, 5: format_5.upgrade}


def upgrade(checkpoint: dict[str, Any]) -> None:
    """In place, and as far as that is possible without the model."""
    for version, convert in _CONVERTERS.items():
        if checkpoint.get("format_version") == version:
            convert(checkpoint)
            checkpoint["format_version"] = version + 1


def upgraded_state(state: Mapping[str, Any], ensemble: Ensemble) -> dict[str, Any]:
    """A model's bare state dict, which has no version, for the `ensemble` that is about to load it."""
    upgraded = format_1.upgraded_state(dict(state), ensemble)
    upgraded = format_2.upgraded_state(upgraded)
    upgraded = format_4.upgraded_state(upgraded)
    return format_5.upgraded_state(upgraded)


def upgraded_table_state(state: dict[str, Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The state of a `TableDataModule` that has these `arguments`."""
    state = format_2.upgraded_table_state(format_1.upgraded_table_state(state, arguments), arguments)
    return {"mirror": True} | state  # up to format 4, photos with maps were mirrored by default too


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    """A saved config names its format from format 5 on."""
    version = config.pop("format_version", None)
    if version is None:
        config = format_4.upgraded_config(format_2.upgraded_config(format_1.upgraded_config(config)))
    if version in (None, 5):
        return format_5.upgraded_config(config)
    if version != FORMAT_VERSION:
        raise ValueError(f"The config has format {version}; this release reads {FORMAT_VERSION}. Upgrade mtl-mwgrad.")
    return config


def optimized_names(checkpoint: Mapping[str, Any], ensemble: Ensemble) -> list[str]:
    """The names of the parameters that the stored optimiser numbers."""
    return checkpoint["optimized"] if "optimized" in checkpoint else format_1.optimized_names(checkpoint, ensemble)
