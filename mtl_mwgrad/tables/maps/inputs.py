"""The input of a table whose targets are masks or maps: one column of photos, whose encoder is fine-tuned."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from mtl_mwgrad.checks import listed
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import InputColumn
from mtl_mwgrad.tables.columns.map import MAP_KINDS
from mtl_mwgrad.tables.columns.photos import Photo
from mtl_mwgrad.tables.reading.cells import Table

log = logging.getLogger(__name__)


def suited_to_maps(table: Table, choices: Choices, inherited: Sequence[InputColumn]) -> Choices:
    """`choices`, narrowed to the photos if any target is a map. `inherited` are a model's inputs, if there is one."""
    maps = [name for name, kind in choices.targets.items() if kind in MAP_KINDS]
    if not maps:
        return choices
    if choices.image_column:
        raise ValueError(f"`image_column` cannot serve the target {maps[0]!r}. Name the photos in `inputs` instead.")
    if inherited:
        if len(inherited) > 1 or not (isinstance(inherited[0], Photo) and inherited[0].is_finetuned):
            raise ValueError(f"The model's inputs cannot serve the target {maps[0]!r}. Train a new model for it.")
        return choices

    photos = [name for name in choices.inputs if _holds_photos(table, name, choices)]
    if len(photos) != 1:
        cure = "Name one in `inputs`" if photos else "Add one, or give its kind in `columns`, as in {file: image}"
        raise ValueError(
            f"The target {maps[0]!r} needs one column of photos, and {table} has {listed(photos)}. {cure}."
        )
    others = [name for name in choices.inputs if name not in photos]
    if others:
        log.warning("Skipped as inputs, since a model of maps reads only the photos: %s.", listed(others))
    return replace(choices, inputs=tuple(photos), finetune=True, photo_size=None)


def _holds_photos(table: Table, name: str, choices: Choices) -> bool:
    if name in choices.declared:
        return choices.declared[name] == Photo.kind
    return Photo.matches(table, name)
