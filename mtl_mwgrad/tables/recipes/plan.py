"""What a recipe that needs no trial decides."""

from typing import Any, NamedTuple


class Plan(NamedTuple):
    #: The arguments of `MWGraDModule`, as a config holds them.
    model: dict[str, Any]
    batch_size: int
    epochs: int
