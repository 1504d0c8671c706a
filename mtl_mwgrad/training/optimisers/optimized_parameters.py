"""Which parameters the optimiser holds. A parameter joins it when it thaws, that is, when a fit unfreezes it."""

from typing import Any

from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import BaseFinetuning
from torch import nn
from torch.optim import Optimizer

from mtl_mwgrad.checkpoints.matching import stored_layout
from mtl_mwgrad.checkpoints.optimizer_state import rearranged_optimizer, regroup_optimizer
from mtl_mwgrad.checks import listed
from mtl_mwgrad.models.base_ensemble import BaseEnsemble
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.step.gradients import Directions
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.optimisers.optimization import Optimization


def own_parameters(model: nn.Module) -> dict[str, nn.Parameter]:
    """The trainable parameters that a subclass has added, by name. A critic and a weight rule train their own."""
    of_method = {*model.get_submodule("ensemble").parameters(), *model.get_submodule("flow").parameters()}
    return {name: own for name, own in model.named_parameters() if own.requires_grad and own not in of_method}


def require_optimized(model: LightningModule) -> None:
    """A subclass that has its own `configure_optimizers` must not forget its parameters."""
    held: set[nn.Parameter] = set()
    for optimizer in model.trainer.optimizers:
        held |= _held_by(optimizer)
    names = [name for name, parameter in own_parameters(model).items() if parameter not in held]
    if names:
        raise ValueError(
            f"The optimiser lacks these parameters, so they would not learn: {listed(names)}. Add them in "
            "configure_optimizers, or freeze them with requires_grad_(False)."
        )


class OptimizedParameters:
    """Follows the optimiser's parameters by name, through thawing and through a checkpoint."""

    def __init__(self) -> None:
        #: The parameters that were frozen when the fit began, and have moved since.
        self.thawed: list[str] = []
        #: The ids of the parameters that were trainable then. It stays None if a subclass makes the optimiser.
        self._trainable_at_start: set[int] | None = None
        #: The checkpoint that a fit resumes from, until the optimiser that must take its state is made.
        self._resumed: dict[str, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy of the model does not take the checkpoint along."""
        return self.__dict__ | {"_resumed": None}

    def begin(self, model: nn.Module, is_resumed: bool) -> None:
        """Call it when the optimiser is made, which is also when DDP takes note of what is trainable."""
        self._trainable_at_start = set(map(id, trainable(model)))
        if not is_resumed:
            self.thawed = []

    def with_thawed(
        self, directions: Directions, model: LightningModule, made_by: Optimization, ranks: Ranks
    ) -> Directions:
        """Give the optimiser what was unfrozen since the fit began. DDP does not know those, so average them here."""
        if self._trainable_at_start is None:
            return directions
        late = {id(parameter) for parameter, _ in directions} - self._trainable_at_start
        if not late:
            return directions
        thawed = {name: parameter for name, parameter in model.named_parameters() if id(parameter) in late}
        self.thawed += [name for name in thawed if name not in self.thawed]
        optimizer = model.trainer.optimizers[0]
        held = _held_by(optimizer)
        lacking = [parameter for parameter in thawed.values() if parameter not in held]
        if lacking:
            made_by.add_thawed(lacking, trainable(model.get_submodule("ensemble")), optimizer)
        return [
            (parameter, ranks.mean(direction) if id(parameter) in late else direction)
            for parameter, direction in directions
        ]

    def save(self, checkpoint: dict[str, Any], model: nn.Module, optimizers: list[Optimizer]) -> None:
        """Store the names of the optimiser's parameters, by which its state is matched to another layout."""
        groups = _names_by_group(model, optimizers[0]) if optimizers else []
        checkpoint["optimized"] = [name for group in groups for name in group]
        checkpoint["thawed"] = list(self.thawed)

    def restore(self, checkpoint: dict[str, Any], model: nn.Module, ensemble: BaseEnsemble) -> None:
        """Rename the checkpoint's optimiser state to fit this model. Call it before the optimiser is made."""
        if self._resumed is checkpoint:  # a subclass's hook that calls its base gets here a second time
            return
        self.thawed = list(checkpoint["thawed"])
        parameters = dict(model.named_parameters())
        for name in parameters.keys() & self.thawed:
            parameters[name].requires_grad_()
        if not checkpoint.get("optimizer_states"):
            return
        if isinstance(ensemble, Ensemble):
            _match_groups_of_heads(checkpoint, parameters, ensemble)
        self._resumed = checkpoint

    def release_checkpoint(self) -> None:
        self._resumed = None

    def fit_stored_state(self, model: LightningModule, optimizer: Optimizer) -> None:
        """Give the state that is about to be restored the groups that the new `optimizer` has."""
        checkpoint = self._resumed
        if checkpoint is None or lightning_internals.callbacks(model.trainer, BaseFinetuning):
            return  # that callback adds groups, and restores all of them itself
        if len(checkpoint["optimizer_states"][0]["param_groups"]) <= len(optimizer.param_groups):
            regroup_optimizer(checkpoint, _names_by_group(model, optimizer))
        self.release_checkpoint()


def _match_groups_of_heads(checkpoint: dict[str, Any], parameters: dict[str, nn.Parameter], ensemble: Ensemble) -> None:
    names = checkpoint["optimized"]
    layout = stored_layout(checkpoint["state_dict"])
    if layout["groups"] != ensemble.layout()["groups"] or set(names) - parameters.keys():
        order = [name for name, parameter in parameters.items() if parameter.requires_grad]
        stored = checkpoint["optimizer_states"][0]
        rearranged = rearranged_optimizer(stored, names, layout, ensemble, order)
        checkpoint["optimizer_states"][0], checkpoint["optimized"] = rearranged


def _held_by(optimizer: Optimizer) -> set[nn.Parameter]:
    return {parameter for group in optimizer.param_groups for parameter in group["params"]}


def _names_by_group(model: nn.Module, optimizer: Optimizer) -> list[list[str]]:
    """A parameter that the model does not hold has an empty name."""
    names = {parameter: name for name, parameter in model.named_parameters()}
    return [[names.get(parameter, "") for parameter in group["params"]] for group in optimizer.param_groups]
