"""The setting `parameter_groups`: options of the optimiser for the parameters whose names match a pattern."""

from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any

from torch import nn

from mtl_mwgrad.checks import listed, require_positive, suggestion

#: The option that multiplies the optimiser's learning rate.
LR_FACTOR = "lr_factor"
#: Options of the optimiser by name, such as `weight_decay`.
Options = dict[str, Any]


class ParameterGroups:
    """A parameter takes the options of all patterns that it matches. Where they differ, the later pattern decides."""

    def __init__(self, patterns: Mapping[str, Mapping[str, Any]] | None = None) -> None:
        patterns = {} if patterns is None else patterns
        if not _maps_names_to_options(patterns):
            raise TypeError(
                f"parameter_groups must map patterns of names to options, as in {{'*.bias': {{'weight_decay': 0}}}}, "
                f"and is {patterns!r:.80}."
            )
        self.patterns = {pattern: dict(options) for pattern, options in patterns.items()}
        for options in self.patterns.values():
            require_positive(lr_factor=options.get(LR_FACTOR), lr=options.get("lr"), or_zero=True)

    def options_of(self, *names: str) -> Options:
        """The options of one parameter. A tied one has several names."""
        options: Options = {}
        for pattern, of_pattern in self.patterns.items():
            if any(_matches(name, pattern) for name in names):
                options |= of_pattern
        return options

    def by_parameter(self, named: Iterable[tuple[str, nn.Parameter]]) -> dict[nn.Parameter, Options]:
        """Each parameter's options. A pattern that matches none of the names is refused."""
        names: dict[nn.Parameter, list[str]] = {}
        for name, parameter in named:
            names.setdefault(parameter, []).append(name)
        all_names = list(dict.fromkeys(name for own in names.values() for name in own))
        for pattern in self.patterns:
            if not any(_matches(name, pattern) for name in all_names):
                raise ValueError(
                    f"The pattern {pattern!r} of parameter_groups matches no parameter. Their names are "
                    f"{listed(all_names)}. A pattern must match a whole name, with * for any text."
                )
        return {parameter: self.options_of(*own) for parameter, own in names.items()}

    def require_known_options(self, group: Mapping[str, Any], optimizer: str) -> None:
        """torch would ignore an option that the optimiser's parameter `group` does not have."""
        known = [LR_FACTOR, *(key for key in group if key not in ("params", "param_names"))]
        for pattern, options in self.patterns.items():
            for key in options:
                if key not in known:
                    raise ValueError(
                        f"parameter_groups sets {key!r} for {pattern!r}, and {optimizer} has no such option."
                        f"{suggestion(str(key), known)} It has {', '.join(known)}."
                    )


def _maps_names_to_options(patterns: object) -> bool:
    if not isinstance(patterns, Mapping):
        return False
    return all(isinstance(pattern, str) and isinstance(options, Mapping) for pattern, options in patterns.items())


def _matches(name: str, pattern: str) -> bool:
    """The dot in front lets `*.bias` match a network's own `bias` too."""
    return fnmatchcase(name, pattern) or fnmatchcase(f".{name}", pattern)
