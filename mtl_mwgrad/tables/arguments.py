"""The arguments of a `TableDataModule` that decide its rows, as one checked value."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from mtl_mwgrad.checks import require_choice, require_count
from mtl_mwgrad.tables.columns.kinds import INPUT_KINDS, TARGET_KINDS
from mtl_mwgrad.tables.reading.names import column_name
from mtl_mwgrad.tables.splits.rules import SplitRule

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa


class InMemoryTable:
    """Holds a table out of sight of checkpoints, which store every argument that they can describe."""

    def __init__(self, rows: Any) -> None:
        # These need the `tables` extra, without which the package must still import.
        import pandas as pd

        from mtl_mwgrad.tables.reading.arrow import as_arrow

        # A DataFrame is read only later, and its owner may have changed it by then.
        frame = rows.copy() if isinstance(rows, pd.DataFrame) else as_arrow(rows)
        if frame is None:
            raise ValueError(f"path must be a path, a DataFrame or one Arrow table, not a {type(rows).__name__}.")
        self.frame: pd.DataFrame | pa.Table = frame

    def __str__(self) -> str:
        return "This DataFrame"


@dataclass(frozen=True)
class TableArguments:
    """`TableDataModule` describes each of them. Its `categorical` is a spelling of `columns`, and is in there."""

    path: str | InMemoryTable
    targets: dict[str, str]
    inputs: list[str] | None
    ignore: list[str] | None
    columns: dict[str, str]
    positive: dict[str, str | int | bool] | None
    log_targets: list[str]
    weight_column: str | None
    components: int | None

    split_column: str | None
    group_column: str | None
    time_column: str | None
    val_fraction: float
    test_fraction: float
    split_seed: int
    stratify: bool

    encoding: str | None
    decimal: Literal[".", ","] | None
    missing_values: list[str] | None

    image_column: str | None
    image_size: int
    image_channels: int
    text_encoder: str | None
    image_encoder: str | None
    finetune: bool
    max_tokens: int
    photo_size: int | None
    ignore_index: int | dict[str, int] | None
    map_size: int | None

    @property
    def source(self) -> Path | pd.DataFrame | pa.Table:
        return self.path.frame if isinstance(self.path, InMemoryTable) else Path(self.path)

    @property
    def rule(self) -> SplitRule:
        return SplitRule(
            val_fraction=self.val_fraction,
            test_fraction=self.test_fraction,
            split_seed=self.split_seed,
            split_column=self.split_column,
            group_column=self.group_column,
            time_column=self.time_column,
        )

    def check(self) -> None:
        """Refuse what is wrong whatever the table holds."""
        if not self.targets:
            raise ValueError("targets must name at least one column and its kind, as in {price: regression}.")
        for name, kind in self.targets.items():
            require_choice(f"The kind of the target {name!r}", kind, TARGET_KINDS)
        for name, kind in self.columns.items():
            require_choice(f"The kind of the column {name!r}", kind, INPUT_KINDS)
        if self.inputs is not None and (self.image_column is not None or not self.inputs):
            raise ValueError("Give either `inputs` with at least one column, or `image_column`, or neither.")
        if self.time_column is not None and (self.split_column or self.group_column):
            raise ValueError("`time_column` decides the split by itself. Leave out `split_column` and `group_column`.")
        named = [*self.targets, *(self.inputs or []), self.image_column, self.split_column]
        for name, count in Counter(column_name(name) for name in named if name).items():
            if count > 1:
                raise ValueError(
                    f"The column {name!r} is named twice among targets, inputs and split. Give it one role."
                )
        if not (min(self.val_fraction, self.test_fraction) >= 0 and self.val_fraction + self.test_fraction < 1):
            raise ValueError("val_fraction and test_fraction must be at least 0, and sum to less than 1.")
        require_choice("decimal", self.decimal or ".", (".", ","))
        require_count(0, split_seed=self.split_seed, components=self.components)
        require_count(4, max_tokens=self.max_tokens)
        require_count(32, photo_size=self.photo_size)
        if self.image_column is not None and (self.image_encoder or self.finetune):
            raise ValueError("`image_column` takes no pretrained encoder. Name the photos in `inputs` instead.")
