"""What the user has said about a table's columns, with patterns resolved to names."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Choices:
    """A field that needs no resolving takes the value of `TableDataModule`'s argument of the same name.

    Args:
        targets: Each target column's kind.
        inputs: The columns that may become inputs.
        declared: The kinds that the user gave, in place of detection.
        named: The columns that the user asked for one by one. It would be wrong to skip them.
        positive: The positive class of a binary target, where the user gave it.
        log_targets: The targets to learn on a logarithmic scale.
        scales_to_steps: Whether a number's scale is at least the smallest step between its values.
        encoders: The pretrained encoder that the user named, per kind of column.
        undetected: The kinds that a column has only if they are declared.
        finetune: Whether the encoders are trained too.
    """

    targets: Mapping[str, str]
    inputs: tuple[str, ...] = ()
    declared: Mapping[str, str] = field(default_factory=dict)
    named: frozenset[str] = frozenset()
    positive: Mapping[str, str | int | bool] = field(default_factory=dict)
    log_targets: frozenset[str] = frozenset()
    weight_column: str | None = None
    image_size: int = 64
    image_channels: int = 3
    scales_to_steps: bool = True
    encoders: Mapping[str, str] = field(default_factory=dict)
    undetected: tuple[str, ...] = ()
    finetune: bool = False
    max_tokens: int = 256
    photo_size: int | None = None
    ignore_index: int | Mapping[str, int] | None = None
    map_size: int | None = None
    missing_values: list[str] | None = None
