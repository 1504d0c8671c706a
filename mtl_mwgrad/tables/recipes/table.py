"""What the recipes need of a `TableDataModule`. They cannot import that class, because it imports them."""

from collections.abc import Collection, Mapping
from typing import Any, Protocol

from mtl_mwgrad.data.loaders import BatchedDataset
from mtl_mwgrad.tables.encoder import TableEncoder
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tasks.task import Task


class Table(Protocol):
    """`TableDataModule` documents each of these."""

    # Arguments that a recipe only reads.
    image_column: str | None
    time_column: str | None
    group_column: str | None

    # Arguments that a recipe may set.
    batch_size: int | None
    log_targets: list[str] | None
    components: int | None
    finetune: bool
    mirror: bool | None
    stratify: bool

    @property
    def schema(self) -> Schema: ...

    @property
    def encoder(self) -> TableEncoder: ...

    @property
    def tasks(self) -> dict[str, Task]: ...

    @property
    def long_tailed_targets(self) -> list[str]: ...

    @property
    def fits_inputs(self) -> bool: ...

    def dataset(self, split: str) -> BatchedDataset: ...

    def learn_on_log_scale(self, names: Collection[str]) -> None: ...

    def take_components(self, count: int) -> None: ...

    def finetune_encoders(self) -> None: ...

    def fine_tune_from(self, checkpoint: Mapping[str, Any]) -> None: ...

    def continue_from(self, checkpoint: Mapping[str, Any]) -> None: ...
