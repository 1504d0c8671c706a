"""TorchJD's Gramian weightings and scalarizers as weight rules. Needs the `torchjd` extra."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import require_choice, require_extra
from mtl_mwgrad.flow.scalarizers import LOSS_RULES, LossRule
from mtl_mwgrad.flow.seeded import SeedSequence
from mtl_mwgrad.flow.weightings import Weighting


class TorchJD(Weighting):
    """A rule of TorchJD's, applied to the Gram of the velocities or to the losses. Its weights need not sum to one.

    Args:
        name: The aggregator's name in `torchjd.aggregation`, such as UPGrad, CAGrad or PCGrad. Or a rule
            that reads the losses: UW, FAMO, DWA or GeometricMean.
        options: The rule's arguments, such as `{"c": 0.5}` for CAGrad. Lists become tensors.
    """

    def __init__(self, name: str = "UPGrad", options: dict[str, Any] | None = None) -> None:
        super().__init__()
        self.name = name
        self.options = options
        self.seeds = SeedSequence(0)
        # One rule per task count, made on demand, so that checkpoints load without TorchJD installed.
        self._rules: dict[int, Callable[[Tensor], Tensor]] = {}
        self.adaptive = name not in LOSS_RULES
        # Stored under its name, so that one rule never loads another's state from a checkpoint.
        self.loss_rules = nn.ModuleDict({} if self.adaptive else {name: LOSS_RULES[name](self._arguments())})

    @property
    def loss_rule(self) -> LossRule | None:
        return getattr(self.loss_rules, self.name, None)

    def prepare(self) -> None:
        require_extra("torchjd", "torchjd")
        if self.adaptive:
            self._make_rule()

    def forward(self, gram: Tensor, weights: Tensor) -> Tensor:
        if len(gram) not in self._rules:
            self._rules[len(gram)] = self._make_rule()
        # TorchJD's solvers run on the host. Its random rules must draw the same numbers on every rank.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seeds())
            try:
                return self._rules[len(gram)](gram.cpu().double()).to(gram.dtype).to(gram.device)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"TorchJD's {self.name} cannot weigh the {len(gram)} tasks that have labels in this "
                    f"batch from their Gram ({error}). Check its options, or choose another rule."
                ) from error

    def _make_rule(self) -> Callable[[Tensor], Tensor]:
        # These come from an optional extra.
        from torchjd import aggregation
        from torchjd.aggregation._weighting_bases import _GramianWeighting

        rules = {
            name.removesuffix("Weighting"): rule
            for name, rule in vars(aggregation).items()
            if isinstance(rule, type) and issubclass(rule, _GramianWeighting)
        }
        name = self.name.removesuffix("Weighting")
        require_choice("TorchJD's name", name, sorted([*rules, *LOSS_RULES]))
        try:
            return rules[name](**self._arguments())
        except TypeError as error:
            raise ValueError(f"Wrong options for TorchJD's {name}: {error}.") from error

    def _arguments(self) -> dict[str, Any]:
        return {
            key: torch.tensor(value, dtype=torch.float64) if isinstance(value, list) else value
            for key, value in (self.options or {}).items()
        }
