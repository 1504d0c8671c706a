"""What the user has said about a table's columns, with patterns resolved to names."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Choices:
    """The fields from `weight_column` on are the arguments of `TableDataModule` that have the same names.

    Args:
        targets: Each target column's kind.
        inputs: The columns that may become inputs.
        declared: The kinds that the user or the file gave, in place of detection.
        named: The columns that the user asked for one by one. It would be wrong to skip them.
        positive: The positive class of a binary target, where the user gave it.
        log_targets: The targets to learn on a logarithmic scale.
        encoders: The pretrained encoder that the user named, per kind of column.
    """

    targets: Mapping[str, str]
    inputs: tuple[str, ...] = ()
    declared: Mapping[str, str] = field(default_factory=dict)
    named: frozenset[str] = frozenset()
    positive: Mapping[str, str | int | bool] = field(default_factory=dict)
    log_targets: frozenset[str] = frozenset()
    encoders: Mapping[str, str] = field(default_factory=dict)
    weight_column: str | None = None
    image_column: str | None = None
    image_size: int = 64
    image_channels: int = 3
    finetune: bool = False
    max_tokens: int = 256
    photo_size: int | None = None
    ignore_index: int | Mapping[str, int] | None = None
    map_size: int | None = None
    missing_values: list[str] | None = None
