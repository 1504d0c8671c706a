"""What a model or a checkpoint hands to a table, so that the table is read and split as the model's own was."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mtl_mwgrad.tables.columns.column import TargetColumn
from mtl_mwgrad.tables.columns.kinds import TARGET_KINDS
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.splits.record import Split, SplitRecord
from mtl_mwgrad.tables.splits.rules import SplitRule
from mtl_mwgrad.tasks.task import Task


@dataclass(frozen=True)
class Inheritance:
    """
    Args:
        schema: The columns that are settled. The table fits the others, and the inputs if there are none.
        split: What the model has seen.
        tasks: The model's tasks, whose classes the labels must be numbered by.
        is_complete: Whether the schema's targets are all that there may be, as when a run is resumed.
        splits: False if all rows are scored, and nothing is trained.
    """

    schema: Schema = field(default_factory=Schema)
    split: Split | None = None
    tasks: Mapping[str, Task] = field(default_factory=dict)
    is_complete: bool = False
    splits: bool = True

    @property
    def is_new(self) -> bool:
        """A model that has seen rows and has no schema is from an early release, and its table is read as it was."""
        return not self.schema.inputs and self.split is None

    @property
    def earlier_targets(self) -> tuple[TargetColumn, ...]:
        """Those that the model knows its rows by."""
        return self.split.targets if isinstance(self.split, SplitRecord) else ()

    @property
    def earlier_rules(self) -> list[SplitRule]:
        """Those that must be applied again to tell which rows the model has seen."""
        if isinstance(self.split, SplitRecord):
            return [ruling.rule for ruling in self.split.rulings]
        return [self.split.rule] if self.split and self.split.rule else []

    def targets_for(self, kinds: Mapping[str, str]) -> dict[str, TargetColumn]:
        """The settled targets that can serve as `kinds` asks. Binary and other classes can stand for each other."""

        def serves(column: TargetColumn) -> bool:
            asked = TARGET_KINDS[kinds[column.name]]
            return isinstance(column, asked) or issubclass(asked, type(column))

        return {column.name: column for column in self.schema.targets if column.name in kinds and serves(column)}
