"""Reading, splitting and encoding a table, and fitting what is not known yet."""

import hashlib
import logging
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtl_mwgrad.checks import listed
from mtl_mwgrad.data.reading.cells import Table
from mtl_mwgrad.data.reading.opening import read_table
from mtl_mwgrad.data.tables import images, inputs, labels, splits
from mtl_mwgrad.data.tables.roles import Roles, assign_roles

if TYPE_CHECKING:
    from mtl_mwgrad.data.tables.module import TableDataModule

log = logging.getLogger(__name__)


class Contents(NamedTuple):
    inputs: Tensor
    targets: dict[str, Tensor]
    splits: np.ndarray | None  # per row; None if the file lacks the split or the group column
    state: dict[str, Any]  # with the fingerprint of these very rows


def read_contents(data: "TableDataModule", known: dict[str, Any], kinds: dict[str, str] | None) -> Contents:
    """`known` is what a model or a checkpoint has settled of the state; a checkpoint settles the `kinds` too."""
    encoding = known.get("inputs")
    columns = [*encoding["numeric"], *encoding["categorical"]] if encoding and not data.image_column else []
    table, roles = _open(data, encoding, columns, kinds)
    if kinds is None:
        roles = _without_empty_targets(table, roles, known["targets"])
    table.header.require([*roles.targets, *columns, *filter(None, [data.image_column])])

    given = known["targets"]
    fitted = {name: given[name] for name, kind in roles.targets.items() if labels.fits(kind, given.get(name))}
    new = [name for name in roles.targets if name not in fitted]
    targets = {}
    for name, kind in roles.targets.items():
        if kind == "regression":
            targets[name] = labels.read_numbers(table, name)
            continue
        if name not in fitted:
            fitted[name] = labels.fit_classes(table, name, kind, name in roles.categorical)
        elif kinds is None:
            fitted[name] = labels.adopt_classes(table, name, given[name])
        targets[name] = labels.read_classes(table, name, fitted[name])

    classes = [targets[name] for name, kind in roles.targets.items() if kind != "regression" and known["stratify"]]
    # Under a checkpoint's state, another file can be scored as a whole without these columns.
    can_split = kinds is None or all(name in table.header for name in (data.split_column, data.group_column) if name)
    parts, groups = _split(data, table, classes) if can_split else (None, None)
    train = np.asarray(parts == "train")
    if (new or encoding is None) and train.sum() < 2:
        raise ValueError(f"{table} has {train.sum()} training rows. Add rows, or change the split.")
    labels.require_labels(table, new, train)
    fitted |= {name: labels.fit_scale(table, name, train) for name in new if name not in fitted}

    encoded, encoding = _encode(data, table, roles, encoding, train)
    rows = torch.from_numpy(np.broadcast_to(train, len(table)).copy())
    priors = {
        name: labels.fit_prior(targets[name][rows], len(fitted[name]))
        for name in new
        if roles.targets[name] != "regression"
    }
    state = {
        "priors": known.get("priors", priors),
        "fingerprint": _fingerprint([encoded, *targets.values(), *([] if groups is None else [torch.tensor(groups)])]),
        "targets": {name: fitted[name] for name in roles.targets},
        "kinds": roles.targets,
        "inputs": encoding,
        "stratify": known["stratify"],
    }
    return Contents(encoded, targets, parts, state)


def _open(
    data: "TableDataModule", encoding: dict[str, Any] | None, columns: list[str], kinds: dict[str, str] | None
) -> tuple[Table, Roles]:
    reserved = [name for name in (data.image_column, data.split_column, data.group_column) if name]
    missing_values = (encoding or {}).get("missing_values") if data.missing_values is None else data.missing_values
    hints = [*(kinds or data.targets), *(data.inputs or []), *(data.categorical or []), *reserved]
    table = read_table(data.source, columns, data.encoding, data.decimal, missing_values, hints)
    if kinds is not None:
        return table, Roles(kinds, columns, set(), set())
    roles = assign_roles(table.header, data.targets, data.inputs, data.categorical or [], data.ignore or [], reserved)
    named_inputs = [name for name in roles.inputs if name in roles.named]
    table.header.require([*roles.targets, *named_inputs, *filter(None, [data.split_column])])
    for name in roles.targets.keys() & columns:
        raise ValueError(f"The column {name!r} is an input of the model, so it cannot be a target. Leave it out.")
    return table, roles


def _without_empty_targets(table: Table, roles: Roles, of_model: Collection[str]) -> Roles:
    kept = {*roles.named, *of_model}
    empty = [name for name in roles.targets if name not in kept and table.missing(name).all()]
    targets = {name: kind for name, kind in roles.targets.items() if name not in empty}
    if not targets:
        raise ValueError(f"{table}: every target is empty ({listed(empty)}). Add labels, or choose others.")
    if empty:
        log.warning("Skipped as targets, since they are empty: %s.", listed(empty))
    return roles._replace(targets=targets)


def _split(data: "TableDataModule", table: Table, classes: list[Tensor]) -> tuple[np.ndarray, np.ndarray | None]:
    groups = None if data.group_column is None else splits.read_groups(table, data.group_column)
    if data.split_column is not None:
        return splits.split_by_column(table, data.split_column, groups), groups
    fractions = data.val_fraction, data.test_fraction
    return splits.split_by_seed(len(table), *fractions, data.split_seed, classes, groups), groups


def _encode(
    data: "TableDataModule", table: Table, roles: Roles, encoding: dict[str, Any] | None, train: np.ndarray
) -> tuple[Tensor, dict[str, Any]]:
    """The inputs, and the `encoding` that they are in."""
    if data.image_column is None:
        encoding = encoding or inputs.fit_columns(table, roles, train, data.scales_to_gaps)
        return data.make_encoder(encoding).encode(table), encoding
    reading = encoding or images.fit_reading(table, data.image_column, train)
    pixels = images.read_images(table, data.image_column, data.make_encoder(reading))
    return pixels, encoding or reading | images.fit_pixels(pixels, train)


def _fingerprint(tensors: list[Tensor]) -> str:
    """Of the values, so that saving the file in another style does not change it."""
    digest = hashlib.sha256()
    for tensor in tensors:
        values = tensor.float().nan_to_num(-1e38) if tensor.is_floating_point() else tensor
        digest.update(values.contiguous().numpy().data)
    return digest.hexdigest()
