"""Applies the converters in turn, to each kind of thing that a release has stored."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch import LightningDataModule

from mtl_mwgrad.checkpoints import Checkpoint, Config, State
from mtl_mwgrad.checkpoints.formats import (
    FORMAT_VERSION,
    format_1,
    format_2,
    format_4,
    format_5,
    format_5_splits,
    format_5_tasks,
)
from mtl_mwgrad.models.ensemble import Ensemble

#: Per format, what brings a checkpoint to the next. Format 3 has no converter, because format 4 only added entries to
#: it, and the later converters fill in those that are missing.
_CONVERTERS = {1: format_1.upgrade, 2: format_2.upgrade, 4: format_4.upgrade, 5: format_5.upgrade}


def upgrade(checkpoint: Checkpoint) -> None:
    """Bring a checkpoint to today's format in place, as far as that is possible without the model and its data."""
    for version in range(1, FORMAT_VERSION):
        if checkpoint.get("format_version") != version:
            continue
        if version in _CONVERTERS:
            _CONVERTERS[version](checkpoint)
        checkpoint["format_version"] = version + 1


def upgrade_for_fit(checkpoint: Checkpoint, ensemble: Ensemble, datamodule: LightningDataModule | None) -> None:
    """Do the rest, which only a fit that resumes from the checkpoint needs."""
    if "optimized" not in checkpoint:
        checkpoint["optimized"] = format_1.optimized_names(checkpoint, ensemble)
    format_4.drop_best_score_of_another_file(checkpoint, datamodule)


def upgraded_state(state: Mapping[str, Any], ensemble: Ensemble) -> State:
    """Convert a bare state dict that `ensemble` is about to load. It names no format, so its entries must tell."""
    upgraded = dict(state)
    if not format_5_splits.is_upgraded(upgraded):
        upgraded = format_1.upgraded_state(upgraded, ensemble)
        upgraded = format_2.upgraded_state(upgraded)
        upgraded = format_4.upgraded_state(upgraded)
        upgraded = format_5.upgraded_state(upgraded)
    return format_5_tasks.completed_for_own_heads(upgraded, ensemble)  # an upgraded checkpoint's state needs it too


def upgraded_config(config: Config) -> Config:
    """Convert a config. One that a run has saved names its format from format 5 on."""
    version = config.pop("format_version", None)
    if version not in (None, 5, FORMAT_VERSION):
        raise ValueError(f"The config has format {version}; this release reads {FORMAT_VERSION}. Upgrade mtl-mwgrad.")
    if version is None:
        config = format_1.upgraded_config(config)
        config = format_2.upgraded_config(config)
        config = format_4.upgraded_config(config)
    return config
