"""The optimiser and its schedule."""

import inspect
import math
from collections.abc import Callable, Iterable
from itertools import product
from typing import Any, cast

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from mtl_mwgrad.checks import require_choice, require_positive
from mtl_mwgrad.models.base_ensemble import BaseEnsemble
from mtl_mwgrad.models.parameter_groups import LR_FACTOR, Options, ParameterGroups
from mtl_mwgrad.models.stacked import Stacked
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.optimisers.schedule import default_interval

OptimizerFactory = Callable[[Iterable], Optimizer]
SchedulerFactory = Callable[[Optimizer], LRScheduler]

_UNSUPPORTED = {
    torch.optim.LBFGS: "the method's direction is not the gradient of one loss",
    torch.optim.SparseAdam: "the method's direction is dense",
}


class Optimization:
    """Makes the optimiser and its schedule. It sets `fused` and `total_steps` unless the user has.

    Some parameters may have options of their own, by `parameter_groups` or `backbone_lr_factor`. For each distinct set
    of options, each group that the user's factory makes gets a twin, which holds that group's parameters with those
    options. The twins follow all of the factory's groups, in the same order.
    """

    def __init__(
        self,
        optimizer: OptimizerFactory,
        scheduler: SchedulerFactory | None,
        interval: str | None,
        backbone_lr_factor: float = 1.0,
        parameter_groups: ParameterGroups | None = None,
    ) -> None:
        require_positive(backbone_lr_factor=backbone_lr_factor)
        require_choice("lr_scheduler_interval", "step" if interval is None else interval, ("step", "epoch"))
        self.optimizer = optimizer
        self.scheduler = scheduler
        self.interval = interval
        self.backbone_lr_factor = backbone_lr_factor
        self.parameter_groups = parameter_groups or ParameterGroups()
        self._schedule_is_optional = False
        #: If set, it replaces the learning rate that the optimiser was given.
        self.rate: float | None = None
        #: The `_options` of each group that the factory made when the fit began.
        self._group_options: list[dict[str, str]] = []
        #: For each parameter with options of its own, how many places after its group its twin stands.
        self._twin_offsets: dict[nn.Parameter, int] = {}

    def schedule_if_length_is_known(self, scheduler: SchedulerFactory) -> None:
        """For a schedule that the user has not asked for, and that must not stop a run without an end."""
        self.scheduler = scheduler
        self._schedule_is_optional = True

    def configure(
        self, parameters: list[nn.Parameter], model: nn.Module, trainer: Trainer
    ) -> Optimizer | OptimizerLRSchedulerConfig:
        """What `configure_optimizers` returns. The factory sees all `parameters` at once."""
        if not parameters:
            raise ValueError("There is nothing to train: every parameter of the networks is frozen.")
        for module in model.modules():
            if isinstance(module, Stacked):
                module.mark()
        may_fuse = _left_open(self.optimizer, "fused") and not _given(self.optimizer, "foreach")
        # torch's fused SGD fails if a parameter gets its first gradient later than the others, as one that thaws does.
        may_fuse = may_fuse and not isinstance(self._dummy_optimizer(), torch.optim.SGD)
        optimizer = self._optimizer_for(parameters, fused=may_fuse and _can_fuse(parameters, trainer))
        self._group_options = [_options(group) for group in optimizer.param_groups]
        twins = self._add_twins(optimizer, self._own_options(model))
        if self.scheduler is None or (self._schedule_is_optional and not _has_length(trainer, self.interval)):
            return optimizer

        length = {"total_steps": _run_length(trainer, self.interval)} if _needs_length(self.scheduler) else {}
        schedule = self.scheduler(optimizer, **length)
        if any(group["lr"] == twin["lr"] != 0 for group, twin in twins):
            raise ValueError(
                f"{type(schedule).__name__} sets the rates itself, which undoes backbone_lr_factor and the rates of "
                f"parameter_groups. Give it a list of {len(optimizer.param_groups)} rates, first that of all other "
                "parameters, or leave those settings out."
            )
        if isinstance(schedule, ReduceLROnPlateau):  # `validated` advances it, but Lightning insists on a monitor
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "monitor": "train/loss"}}
        interval = self._interval_of(schedule)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": interval}}

    def add_thawed(self, thawed: list[nn.Parameter], parameters: list[nn.Parameter], optimizer: Optimizer) -> None:
        """Put each `thawed` parameter in the group that it would have had if it had been trainable from the start.

        `parameters` are all that are trainable now. The factory groups them anew, in an optimiser that is not kept.
        """
        wanted = set(thawed)
        for group in self._optimizer_for(parameters).param_groups:
            for parameter in group["params"]:
                if parameter not in wanted:
                    continue
                place = self._place_of(_options(group)) + self._twin_offsets.get(parameter, 0)
                optimizer.param_groups[place]["params"].append(parameter)

    def try_out(self) -> None:
        """Make the optimiser and its schedule for a dummy, so that a bad argument fails before any long work."""
        optimizer = self._dummy_optimizer()
        self.parameter_groups.require_known_options(optimizer.param_groups[0], type(optimizer).__name__)
        if self.scheduler is not None:
            length = {"total_steps": 1000} if _needs_length(self.scheduler) else {}
            self._interval_of(self.scheduler(optimizer, **length))

    def learning_rate(self) -> float:
        return self._dummy_optimizer().param_groups[0]["lr"]

    def set_learning_rate(self, rate: float, trainer: Trainer | None) -> None:
        self.rate = rate
        if trainer is None:
            return
        # The schedule of a running fit must start from the new rate too, or it would go back to the old one.
        for config in trainer.lr_scheduler_configs:
            schedule = config.scheduler
            if hasattr(schedule, "base_lrs"):
                groups = schedule.optimizer.param_groups[: len(schedule.base_lrs)]
                schedule.base_lrs = [rate * group.get(LR_FACTOR, 1) for group in groups]

    def require_validation(self, trainer: Trainer) -> None:
        has_no_batches = bool(trainer.num_val_batches) and not any(trainer.num_val_batches)  # empty until counted
        if self._plateaus(trainer) and (has_no_batches or not trainer.enable_validation):
            raise ValueError("ReduceLROnPlateau follows val/loss, and this fit has no validation. Add some.")

    def waits_for_validation(self, schedule: object) -> bool:
        """Whether `validated` advances this schedule, and Lightning must not."""
        return isinstance(schedule, ReduceLROnPlateau) and self.scheduler is not None

    def validated(self, trainer: Trainer, loss: float) -> None:
        """Advance the schedules that follow the validation loss."""
        has_epochs = math.isfinite(trainer.num_training_batches)  # a stream may never end
        counts_epochs = self.interval == "epoch" or (self.interval is None and has_epochs)
        if not counts_epochs or trainer.is_last_batch or _is_epochs_last_validation(trainer):
            for schedule in self._plateaus(trainer):
                schedule.step(loss)

    def _own_options(self, model: nn.Module) -> dict[nn.Parameter, Options]:
        """For the parameters that have any, frozen ones included, since those may thaw."""
        if not self.parameter_groups.patterns and self.backbone_lr_factor == 1:
            return {}
        ensemble = cast(BaseEnsemble, model.ensemble)
        of_subclass = [pair for pair in model.named_parameters() if not pair[0].startswith(("ensemble.", "flow."))]
        options = self.parameter_groups.by_parameter([*ensemble.plainly_named_parameters(), *of_subclass])
        if ensemble.backbone is not None and self.backbone_lr_factor != 1:
            for parameter in ensemble.backbone.parameters():
                options[parameter][LR_FACTOR] = options[parameter].get(LR_FACTOR, 1) * self.backbone_lr_factor
        return {parameter: own for parameter, own in options.items() if own}

    def _add_twins(self, optimizer: Optimizer, options: dict[nn.Parameter, Options]) -> list[tuple[Options, Options]]:
        """Returns each twin that has another learning rate than its group, after that group."""
        groups = list(optimizer.param_groups)
        self.parameter_groups.require_known_options(groups[0], type(optimizer).__name__)
        variants: list[Options] = []
        for own in options.values():
            if own not in variants:
                variants.append(own)
        self._twin_offsets = {own: (variants.index(options[own]) + 1) * len(groups) for own in options}
        at_other_rates = []
        for variant, group in product(variants, groups):
            twin = group | variant
            if LR_FACTOR in variant:
                twin["lr"] = twin["lr"] * variant[LR_FACTOR]
            twin["params"] = [parameter for parameter in group["params"] if options.get(parameter) == variant]
            group["params"] = [parameter for parameter in group["params"] if options.get(parameter) != variant]
            optimizer.add_param_group(twin)
            if twin.get("lr") != group.get("lr"):
                at_other_rates.append((group, twin))
        return at_other_rates

    def _place_of(self, options: dict[str, str]) -> int:
        """The position of the factory's group that had these `options` when the fit began."""
        ignored = {} if self.rate is None else {"lr": ""}  # `rate` may have been set since
        for place, at_start in enumerate(self._group_options):
            if at_start | ignored == options | ignored:
                return place
        raise ValueError(
            "The optimiser's factory puts an unfrozen parameter in a group that it did not make when the fit began, "
            "and a schedule cannot take a new one. Let the factory always make all its groups, even empty ones."
        )

    def _interval_of(self, schedule: LRScheduler) -> str:
        if self.interval is not None:
            return self.interval
        # A factory that is handed the run's length in steps counts steps, whatever it makes.
        return "step" if self.scheduler and _needs_length(self.scheduler) else default_interval(schedule)

    def _optimizer_for(self, parameters: list[nn.Parameter], fused: bool = False) -> Optimizer:
        keywords = {"fused": True} if fused else {}
        optimizer = self.optimizer(parameters, **keywords)
        for kind, reason in _UNSUPPORTED.items():
            if isinstance(optimizer, kind):
                raise ValueError(f"{kind.__name__} cannot work: {reason}. Use AdamW or SGD.")
        if self.rate is not None:
            for group in optimizer.param_groups:
                group["lr"] = self.rate
        return optimizer

    def _dummy_optimizer(self) -> Optimizer:
        return self._optimizer_for([nn.Parameter(torch.zeros(1, 1))])

    def _plateaus(self, trainer: Trainer) -> list[ReduceLROnPlateau]:
        """The schedules that `validated` advances."""
        if self.scheduler is None:  # any schedule is a subclass's own
            return []
        schedules = [config.scheduler for config in trainer.lr_scheduler_configs]
        return [schedule for schedule in schedules if isinstance(schedule, ReduceLROnPlateau)]


def _options(group: dict[str, Any]) -> dict[str, str]:
    """A parameter group's settings, in a form that can be compared."""
    return {key: repr(value) for key, value in group.items() if key not in ("params", "param_names", "fused")}


def _is_epochs_last_validation(trainer: Trainer) -> bool:
    done = lightning_internals.batches_done(trainer)
    return done + (trainer.val_check_batch or 0) > trainer.num_training_batches


def _needs_length(scheduler: SchedulerFactory) -> bool:
    return _left_open(scheduler, "total_steps") and not _given(scheduler, "steps_per_epoch")


def _left_open(factory: Callable[..., Any], name: str) -> bool:
    """Whether `factory` takes the argument `name` and has no value for it yet."""
    parameter = inspect.signature(factory).parameters.get(name)
    return parameter is not None and parameter.default in (None, parameter.empty)


def _given(factory: Callable[..., Any], name: str) -> bool:
    return name in inspect.signature(factory).parameters and not _left_open(factory, name)


def _can_fuse(parameters: list[nn.Parameter], trainer: Trainer) -> bool:
    # Under mixed precision Lightning neither clips nor unscales the gradients of a fused optimiser.
    precision = trainer.precision_plugin
    if isinstance(precision, MixedPrecision) and (trainer.gradient_clip_val or precision.scaler is not None):
        return False
    return all(parameter.is_floating_point() and parameter.device.type in ("cpu", "cuda") for parameter in parameters)


def _length(trainer: Trainer, interval: str | None) -> float:
    return (trainer.max_epochs or -1) if interval == "epoch" else trainer.estimated_stepping_batches


def _has_length(trainer: Trainer, interval: str | None) -> bool:
    return 0 <= _length(trainer, interval) < math.inf


def _run_length(trainer: Trainer, interval: str | None) -> int:
    if not _has_length(trainer, interval):
        raise ValueError(
            "The learning-rate schedule needs the run's length. Set the trainer's max_steps, or max_epochs "
            "with a loader that has a length, or the schedule's total_steps."
        )
    return max(int(_length(trainer, interval)), 1)
