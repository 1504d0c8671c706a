"""Between a model and a table: the model hands over its schema, or takes the table's if it has none."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mtl_mwgrad.checkpoints import table_state
from mtl_mwgrad.checkpoints.matching import LAYOUT, stored_layout
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.tables.columns.class_target import ClassTarget
from mtl_mwgrad.tables.datamodule import TableDataModule
from mtl_mwgrad.tables.encoder import encoder_for
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits.record import Split, split_from_plain
from mtl_mwgrad.tasks.binary import Binary
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.target_scale import is_another_scale

log = logging.getLogger(__name__)


def schema_of(ensemble: Ensemble) -> Schema | None:
    """The encoder carries it, so that the two cannot disagree."""
    schema = getattr(ensemble.encoder, "schema", None)
    return schema if isinstance(schema, Schema) else None


def set_schema(ensemble: Ensemble, schema: Schema) -> None:
    """Classes that have no names take those of their column."""
    present: Any = ensemble.encoder
    encoder = encoder_for(schema)
    if isinstance(present, type(encoder)) and type(present) is not type(encoder):  # the user's subclass stays
        present.schema = schema
    else:
        like = next(ensemble.heads.parameters(), None)
        ensemble.encoder = encoder if like is None else encoder.to(like.device, like.dtype)
    tasks = ensemble.tasks
    for column in schema.targets:
        task = tasks.get(column.name)
        if not (isinstance(task, Classification) and isinstance(column, ClassTarget)):
            continue
        if task.has_unnamed_classes and len(column.classes) == len(task.classes):
            task.name_classes(column.classes)


def link_table(ensemble: Ensemble, split: Split | None, table: TableDataModule) -> None:
    table.adopt(ensemble.encoder, ensemble.tasks, split)
    known, tasks = schema_of(ensemble), ensemble.tasks
    targets = {column.name: column for column in (*table.schema.targets, *(known.targets if known else ()))}
    schema = (known or table.schema).with_targets(targets[name] for name in tasks if name in targets)
    if ensemble.encoder is None and split is None:
        schema = _for_pretrained_network(schema, ensemble)
    set_schema(ensemble, schema.following(tasks))


def _for_pretrained_network(schema: Schema, ensemble: Ensemble) -> Schema:
    if schema.pixels is None or (statistics := ensemble.pixel_statistics()) is None:
        return schema
    mean, std = (tuple(x) if len(x) == schema.pixels.channels else (sum(x) / len(x),) for x in statistics)
    log.info("Pixels are standardised as the pretrained network expects: mean %s, deviation %s.", mean, std)
    return replace(schema, inputs=(replace(schema.pixels, mean=mean, std=std),))


def rescale_targets(ensemble: Ensemble, table: TableDataModule) -> list[str]:
    """Before a new fit. A regression keeps its scale unless the table's is another. Returns those that changed."""
    targets, changed = table.dataset("train").targets, []
    for name, task in ensemble.tasks.items():
        if not isinstance(task, Regression) or task.measures_targets or task.entry_shape or name not in targets:
            continue
        labels = targets[name][~targets[name].isnan()].double()
        if task.minimum is not None and (labels < task.minimum).any():
            raise ValueError(
                f"The task {name!r} predicts nothing below {task.minimum:g}, and this table has {labels.min():g}. "
                "Give the model this table's tasks: load(path, tasks=data.tasks, strict=False)."
            )
        labels = task.learnt(labels)
        scale = (labels.mean().item(), labels.std().item()) if len(labels) > 1 else (0, 0)
        if scale[1] and is_another_scale(task.mean_and_std, scale):
            task.mean, task.std = scale
            task.set_scale(*scale)
            changed.append(name)
            log.warning("%s: the targets are now %.4g ± %.4g, and are standardised by that.", name, *scale)
    ensemble.refresh()
    return changed


def saved_table_state(ensemble: Ensemble, split: Split | None) -> dict[str, Any]:
    schema = schema_of(ensemble)
    return table_state.packed(schema.to_plain() if schema else None, split.to_plain() if split else None)


def restore_table_state(ensemble: Ensemble, state: Mapping[str, Any]) -> Split | None:
    """Give the ensemble the schema in a state dict, if there is one, and return the record of its split."""
    plain, split = table_state.unpacked(state)
    if plain is not None and (schema := Schema.from_plain(plain)) != schema_of(ensemble):
        set_schema(ensemble, schema)
    stored_classes = stored_layout(state)["classes"] if LAYOUT in state else {}
    for name, task in ensemble.tasks.items():
        # A task with a prior is a table's, which has only guessed the positive class. The weights know it.
        if not isinstance(task, Binary) or task.constructor_keywords["prior"] is None:
            continue
        if stored_classes.get(name) == task.classes[::-1]:
            task.name_classes(stored_classes[name])
            log.warning("%s: the checkpoint's positive class is %r, and it stays so.", name, task.classes[1])
    return None if split is None else split_from_plain(split)
