"""The input of a table whose targets are masks or maps: one column of photos, whose encoder is fine-tuned."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from mtl_mwgrad.checks import listed
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.column import InputColumn
from mtl_mwgrad.tables.columns.map import MAP_KINDS
from mtl_mwgrad.tables.columns.photo import Photo, Pixels
from mtl_mwgrad.tables.reading.cells import Table

log = logging.getLogger(__name__)


def suited_to_maps(table: Table, choices: Choices, inherited: Sequence[InputColumn]) -> Choices:
    """`choices`, narrowed to the photos if any target is a map. `inherited` are a model's inputs, if there is one."""
    maps = [name for name, kind in choices.targets.items() if kind in MAP_KINDS]
    if not maps:
        return choices
    if Pixels.kind in choices.declared.values():
        raise ValueError(f"`image_column` cannot serve the target {maps[0]!r}. Name the photos in `inputs` instead.")
    if inherited:
        if len(inherited) > 1 or not (isinstance(inherited[0], Photo) and inherited[0].is_finetuned):
            raise ValueError(f"The model's inputs cannot serve the target {maps[0]!r}. Train a new model for it.")
        return choices

    def is_photo(name: str) -> bool:
        return choices.declared[name] == Photo.kind if name in choices.declared else Photo.matches(table, name)

    photos = list(filter(is_photo, choices.inputs))
    if len(photos) != 1:
        cure = "Name one in `inputs`" if photos else "Add one, or give its kind in `columns`, as in {file: image}"
        raise ValueError(
            f"The target {maps[0]!r} needs one column of photos, and {table} has {listed(photos)}. {cure}."
        )
    if others := [name for name in choices.inputs if name not in photos]:
        log.warning("Skipped as inputs, since a model of maps reads only the photos: %s.", listed(others))
    return replace(choices, inputs=tuple(photos), finetune=True, photo_size=None)
