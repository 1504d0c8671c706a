"""What a model and its callbacks share during one call of the Trainer."""

from dataclasses import dataclass, field

from mtl_mwgrad.step.step import Outcome
from mtl_mwgrad.training.fit import Fit
from mtl_mwgrad.training.passes import Pass
from mtl_mwgrad.training.validation_rows import ValidationRows


@dataclass
class Run:
    #: By task name, the first epoch of the latest fit in which the task had a label. Checkpoints hold it.
    first_epochs: dict[str, int] = field(default_factory=dict)
    #: What the best score so far was measured on. Checkpoints hold it too.
    validation_rows: ValidationRows = field(default_factory=ValidationRows)
    #: From the first training step on.
    fit: Fit | None = None
    #: During a pass over the validation or test data.
    scoring: Pass | None = None
    #: The DataModules and data sets that the model's encoder has met.
    met: list[object] = field(default_factory=list)

    @property
    def outcome(self) -> Outcome | None:
        """The latest batch's, until its backward pass. There is none if a subclass has replaced `training_step`."""
        return None if self.fit is None else self.fit.outcome

    def require_finite_losses(self) -> None:
        """On an accelerator, the latest steps' losses have not been looked at yet."""
        if self.fit is not None:
            self.fit.method.finite_losses.check()

    def stored_part(self) -> "Run":
        """A copy of what checkpoints hold."""
        return Run(dict(self.first_epochs), ValidationRows(self.validation_rows.sums))

    def restart(self) -> None:
        """For the next call. It changes in place, because a callback may call a second Trainer within a fit."""
        vars(self).update(vars(self.stored_part()))
