"""What `mwgrad train` tells a DataModule that has the method `default_settings(run)`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

#: Beside a config's keys, the method may return this one: the arguments that the DataModule has changed in itself.
#: The run records them and goes on with that very object, so that data which it has read is not read again.
SETTLED = "settled_arguments"


class RunRequest(NamedTuple):
    """The run that the DataModule is to propose settings for.

    Args:
        asked: The settings that the user's configs and flags come to.
        earlier: The settings of the run to resume, from its config.yaml or from its checkpoint.
        checkpoint: The checkpoint to resume from.
        origin: The checkpoint that `--init_from` names.
        trains: False if the settings are only printed, or compared with those of another run.
        devices: The number of devices on all machines together.
        on_first_rank: Calls a function on the first rank alone, and gives its result to every rank that is running.
    """

    asked: Mapping[str, Any]
    earlier: Mapping[str, Any] | None
    checkpoint: Mapping[str, Any] | None
    origin: Mapping[str, Any] | None
    trains: bool
    devices: int
    on_first_rank: Callable[[Callable[[], Any]], Any]
