"""What is stored of a model: today's format, the converters from older ones, and the check of what a file may name."""

from typing import Any

#: Lightning's dictionary with this package's entries. docs/checkpoints.md lists them.
Checkpoint = dict[str, Any]
#: A state dict, or other values that are keyed like one.
State = dict[str, Any]
#: A value as plain data. `specs.py` describes the forms that it takes.
Spec = Any
#: The settings of a run, as its `config.yaml` holds them.
Config = dict[str, Any]
