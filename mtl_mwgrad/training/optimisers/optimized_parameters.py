"""Which parameters the optimiser holds: those that thaw during a fit join it, and a checkpoint names them all."""

from typing import Any

from torch import nn
from torch.optim import Optimizer

from mtl_mwgrad.checkpoints.formats import optimized_names
from mtl_mwgrad.checkpoints.matching import stored_layout
from mtl_mwgrad.checkpoints.optimizer_state import rearranged_optimizer
from mtl_mwgrad.models.ensemble import Ensemble, trainable
from mtl_mwgrad.step.gradients import Directions
from mtl_mwgrad.step.ranks import Ranks


class OptimizedParameters:
    def __init__(self) -> None:
        #: The parameters that were frozen when the fit began, and have moved since.
        self.thawed: list[str] = []
        self._first: set[int] | None = None  # it stays None if a subclass makes the optimiser

    def begin(self, ensemble: Ensemble, is_resumed: bool) -> None:
        """Call it when the optimiser is made, which is also when DDP takes note of what is trainable."""
        self._first = set(map(id, trainable(ensemble)))
        self.thawed = self.thawed if is_resumed else []

    def with_thawed(self, directions: Directions, model: nn.Module, optimizer: Optimizer, ranks: Ranks) -> Directions:
        """Give the optimiser what was unfrozen since the fit began. DDP does not know those, so average them here."""
        late = set() if self._first is None else {id(parameter) for parameter, _ in directions} - self._first
        if not late:
            return directions
        held = {id(parameter) for group in optimizer.param_groups for parameter in group["params"]}
        for name, parameter in (pair for pair in model.named_parameters() if id(pair[1]) in late):
            self.thawed += [] if name in self.thawed else [name]
            optimizer.param_groups[0]["params"] += [] if id(parameter) in held else [parameter]
        return [(own, ranks.mean(direction) if id(own) in late else direction) for own, direction in directions]

    def save(self, checkpoint: dict[str, Any], model: nn.Module, optimizers: list[Optimizer]) -> None:
        names = {id(parameter): name for name, parameter in model.named_parameters()}
        held = [own for optimizer in optimizers[:1] for group in optimizer.param_groups for own in group["params"]]
        checkpoint |= {"optimized": [names.get(id(own), "") for own in held], "thawed": list(self.thawed)}

    def restore(self, checkpoint: dict[str, Any], model: nn.Module, ensemble: Ensemble) -> None:
        """Call it before the optimiser is made: it rewrites the checkpoint's state for the one that will be."""
        self.thawed, parameters = list(checkpoint.get("thawed", [])), dict(model.named_parameters())
        for name in parameters.keys() & self.thawed:
            parameters[name].requires_grad_()
        names, layout = optimized_names(checkpoint, ensemble), stored_layout(checkpoint["state_dict"])
        for stored in checkpoint.get("optimizer_states", [])[:1]:
            is_moved = layout["groups"] != ensemble.layout()["groups"] or set(names) - parameters.keys()
            # A callback that adds groups of its own also restores them, in their order.
            if is_moved or (self.thawed and len(stored["param_groups"]) == 1):
                checkpoint["optimizer_states"][0] = rearranged_optimizer(stored, names, layout, ensemble)
