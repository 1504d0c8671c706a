"""What `mwgrad train` tells a DataModule that has the method `default_settings(run)`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

#: Beside a config's keys, the method may return this one: the arguments that the DataModule has changed in itself.
#: The run records them and goes on with that very object, so that data which it has read is not read again.
SETTLED = "settled_arguments"


class RunRequest(NamedTuple):
    asked: Mapping[str, Any]  # the settings that the user's configs and flags come to
    earlier: Mapping[str, Any] | None  # those of the run to resume, from its config.yaml or from its checkpoint
    checkpoint: Mapping[str, Any] | None  # the one to resume from
    origin: Mapping[str, Any] | None  # the checkpoint that `--init_from` names
    trains: bool  # False if the settings are only printed, or compared with a run's
    devices: int  # on all machines together
    on_first_rank: Callable[[Callable[[], Any]], Any]  # calls a function once for all ranks that are running already
