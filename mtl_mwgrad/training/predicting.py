"""The methods by which a trained `MWGraDModule` answers."""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from mtl_mwgrad.data.encoder import encoder_of
from mtl_mwgrad.data.loaders import as_tensors
from mtl_mwgrad.memory import release_every_few_batches
from mtl_mwgrad.models.answers import Answers
from mtl_mwgrad.models.ensemble import evaluating
from mtl_mwgrad.scoring import conformal
from mtl_mwgrad.step.batches import has_targets
from mtl_mwgrad.structures import zip_tensors
from mtl_mwgrad.tasks.task import Prediction
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.checkpoint_hooks import CheckpointHooks
from mtl_mwgrad.training.hardware import embedding_on
from mtl_mwgrad.training.numerics import full_precision

Answer = TypeVar("Answer")
#: The bounds `(lower, upper)` of numbers, or a boolean set (B, C) of classes.
Interval = tuple[Tensor, Tensor] | Tensor


class Predicting(CheckpointHooks):
    """A base of `MWGraDModule`."""

    #: Counts over all calls, because a user's own loop hands over one batch at a time.
    _answered_batches = 0

    def forward(self, inputs: Any) -> dict[str, Tensor]:
        """Per task, the particles' mean probabilities or mean value."""
        predictions = self._in_batches(self.ensemble, inputs)
        means = {name: prediction.mean for name, prediction in predictions.items()}
        if lightning_internals.is_being_traced(self):  # a logger that draws the graph cannot trace a dict
            return tuple(means.values())  # type: ignore[return-value]
        return self._as_answers(means)

    def predict(self, inputs: Any) -> dict[str, Prediction]:
        """Per task, the prediction with its confidence and uncertainties, in evaluation mode."""
        return self._as_answers(self._evaluated(self.ensemble, inputs))

    def intervals(
        self, inputs: Any, coverage: float = 0.9, tasks: Collection[str] | None = None, per_class: bool = False
    ) -> dict[str, Interval]:
        """Per task, `(lower, upper)` for numbers, or a boolean set (B, C) of classes, calibrated on validation.

        Args:
            inputs: As for `predict`.
            coverage: The least probability with which the answer holds the label of a row like the validation rows.
            tasks: The names of the tasks to answer for. By default all that are of a shipped kind.
            per_class: Make the sets hold each class with that probability. A class with too few validation labels
                is then in every set, and a warning names it.
        """
        ensemble = self.ensemble
        limits = conformal.calibrated_limits(ensemble, self.calibration, coverage, tasks, per_class)

        def regions(batch: object) -> dict[str, Interval]:
            return conformal.regions_within(limits, ensemble.tasks, ensemble.outputs(batch))

        return self._as_answers(self._evaluated(regions, inputs))

    def make_predictor(
        self, coverage: float | None = None, tasks: Collection[str] | None = None, per_class: bool = False
    ) -> Callable[[Any], tuple[dict[str, Prediction], dict[str, Interval]]]:
        """A function of inputs that gives what `predict` and `intervals` give, from one run of the networks.

        The arguments are those of `intervals`. Without a `coverage`, the intervals are an empty dict.
        """
        if coverage is None:
            return lambda inputs: (self.predict(inputs), {})
        ensemble = self.ensemble
        limits = conformal.calibrated_limits(ensemble, self.calibration, coverage, tasks, per_class)
        names = ensemble.answering(tasks)

        def both(batch: object) -> tuple[dict[str, Prediction], dict[str, Interval]]:
            outputs = ensemble.outputs(batch)
            by_name = ensemble.tasks
            predictions = {name: by_name[name].predict(outputs[name]) for name in names}
            return predictions, conformal.regions_within(limits, by_name, outputs)

        return lambda inputs: self._evaluated(both, inputs)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> dict[str, Prediction]:
        """`Trainer.predict` takes batches of inputs, with or without their labels."""
        if has_targets(batch):
            return self.predict(batch[0])
        if not isinstance(batch, tuple | list) or isinstance(batch[0], str):
            return self.predict(batch)
        # A pair of tensors is either two inputs, or an input and its labels. Only the networks can tell which.
        try:
            return self.predict(batch)
        except (TypeError, AttributeError, ValueError):
            return self.predict(batch[0])

    def _as_answers(self, by_task: dict[str, Answer]) -> dict[str, Answer]:
        """Asking the result for a task that has never had a label gives an error that says so."""
        withheld = self.ensemble.untrained - by_task.keys()
        return Answers(by_task, withheld) if withheld and self.ensemble.is_fitted else by_task

    def _evaluated(self, answer: Callable[[Any], Answer], inputs: object) -> Answer:
        with torch.no_grad(), evaluating(self.ensemble), full_precision(self.device):
            return self._in_batches(answer, inputs)

    def _in_batches(self, answer: Callable[[Any], Answer], inputs: object) -> Answer:
        """The `answer` to what a loader would have made of the `inputs`."""
        encoder = encoder_of(self.ensemble)
        batches: Any = [inputs]
        if encoder is not None:
            with embedding_on(self.device):
                encoded = encoder.encode(inputs)
            batches = encoder.batches(encoded)
        answers = []
        for batch in batches:
            answers.append(answer(move_data_to_device(as_tensors(batch, self.flow.weights.dtype), self.device)))
            if not (torch.is_grad_enabled() or torch.compiler.is_compiling()):
                release_every_few_batches(self._answered_batches)
                self._answered_batches += 1
        return answers[0] if len(answers) == 1 else zip_tensors(torch.cat, answers)
