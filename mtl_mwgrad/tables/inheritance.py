"""What a model or a checkpoint hands to a table, so that the table is read and split as the model's own was."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from mtl_mwgrad.tables.columns.column import TargetColumn
from mtl_mwgrad.tables.columns.kinds import TARGET_KINDS
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits.split_record import SplitRecord
from mtl_mwgrad.tasks.task import Task


@dataclass(frozen=True)
class Inheritance:
    """A table that has met no model inherits nothing, which is the default.

    Args:
        model_schema: How the model reads a table.
        seen: The model's record of its rows.
        tasks: The model's tasks, whose classes the labels must be numbered by.
        is_complete: Whether the model's targets are all that there may be, as when its own run is resumed.
        splits: False if all rows are scored, and nothing is trained.
    """

    model_schema: Schema = field(default_factory=Schema)
    seen: SplitRecord | None = None
    tasks: Mapping[str, Task] = field(default_factory=dict)
    is_complete: bool = False
    splits: bool = True

    @cached_property
    def schema(self) -> Schema:
        """The columns that are settled. The table fits its other targets, and its inputs if there are none here."""
        if self.is_complete:
            return self.model_schema
        return self.model_schema.with_targets(c for c in self.model_schema.targets if c.name in self.tasks)

    def targets_for(self, kinds: Mapping[str, str]) -> dict[str, TargetColumn]:
        """The settled targets that can serve as the `kinds` that are asked for, by their names."""
        targets = {}
        for column in self.schema.targets:
            if column.name not in kinds:
                continue
            asked = TARGET_KINDS[kinds[column.name]]
            # Binary and other classes can stand for each other.
            if isinstance(column, asked) or issubclass(asked, type(column)):
                targets[column.name] = column
        return targets
