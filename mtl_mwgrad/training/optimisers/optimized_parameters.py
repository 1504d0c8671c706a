"""Which parameters the optimiser holds. A parameter joins it when it thaws, that is, when a fit unfreezes it."""

from typing import Any

from torch import nn
from torch.optim import Optimizer

from mtl_mwgrad.checkpoints.formats import optimized_names
from mtl_mwgrad.checkpoints.matching import stored_layout
from mtl_mwgrad.checkpoints.optimizer_state import rearranged_optimizer
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.step.gradients import Directions
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.training.optimisers.optimization import BACKBONE_FACTOR


class OptimizedParameters:
    def __init__(self) -> None:
        #: The parameters that were frozen when the fit began, and have moved since.
        self.thawed: list[str] = []
        #: The ids of the parameters that were trainable then. It stays None if a subclass makes the optimiser.
        self._trainable_at_start: set[int] | None = None

    def begin(self, ensemble: Ensemble, is_resumed: bool) -> None:
        """Call it when the optimiser is made, which is also when DDP takes note of what is trainable."""
        self._trainable_at_start = set(map(id, trainable(ensemble)))
        self.thawed = self.thawed if is_resumed else []

    def with_thawed(self, directions: Directions, model: nn.Module, optimizer: Optimizer, ranks: Ranks) -> Directions:
        """Give the optimiser what was unfrozen since the fit began. DDP does not know those, so average them here."""
        if self._trainable_at_start is None:
            return directions
        late = {id(parameter) for parameter, _ in directions} - self._trainable_at_start
        if not late:
            return directions
        held = {id(parameter) for group in optimizer.param_groups for parameter in group["params"]}
        for name, parameter in model.named_parameters():
            if id(parameter) in late and name not in self.thawed:
                self.thawed.append(name)
            if id(parameter) in late and id(parameter) not in held:
                _group_for(name, optimizer)["params"].append(parameter)
        return [
            (parameter, ranks.mean(direction) if id(parameter) in late else direction)
            for parameter, direction in directions
        ]

    def save(self, checkpoint: dict[str, Any], model: nn.Module, optimizers: list[Optimizer]) -> None:
        """Store the names of the optimiser's parameters, by which `restore` matches its state to another layout."""
        names = {id(parameter): name for name, parameter in model.named_parameters()}
        groups = optimizers[0].param_groups if optimizers else []
        held = [names.get(id(parameter), "") for group in groups for parameter in group["params"]]
        checkpoint |= {"optimized": held, "thawed": list(self.thawed)}

    def restore(self, checkpoint: dict[str, Any], model: nn.Module, ensemble: Ensemble) -> None:
        """Rearrange the checkpoint's optimiser state to fit this model. Call it before the optimiser is made."""
        self.thawed, parameters = list(checkpoint.get("thawed", [])), dict(model.named_parameters())
        for name in parameters.keys() & self.thawed:
            parameters[name].requires_grad_()
        names, layout = optimized_names(checkpoint, ensemble), stored_layout(checkpoint["state_dict"])
        for stored in checkpoint.get("optimizer_states", [])[:1]:
            has_other_layout = layout["groups"] != ensemble.layout()["groups"] or set(names) - parameters.keys()
            # A callback that adds parameter groups restores them itself, and needs their order kept.
            has_added_groups = any(BACKBONE_FACTOR not in group for group in stored["param_groups"][1:])
            if has_other_layout or (self.thawed and not has_added_groups):
                checkpoint["optimizer_states"][0] = rearranged_optimizer(stored, names, layout, ensemble)


def _group_for(name: str, optimizer: Optimizer) -> dict[str, Any]:
    """The parameter group that the parameter `name` would be in, had it been trainable from the start."""
    for group in optimizer.param_groups:
        if BACKBONE_FACTOR in group and name.startswith("ensemble.backbone."):
            return group
    return optimizer.param_groups[0]
