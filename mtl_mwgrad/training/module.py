"""The LightningModule."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from mtl_mwgrad.checkpoints import checkpoint_format
from mtl_mwgrad.checkpoints.specs import describe
from mtl_mwgrad.checks import require_choice, require_count
from mtl_mwgrad.data.loaders import BatchedDataModule, run_seed
from mtl_mwgrad.flow.critic import Critic
from mtl_mwgrad.flow.estimators import SVGD, Blob, Estimator, Independent, Interaction
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.flow.weightings import ProjectedGradient, Weighting
from mtl_mwgrad.models.ensemble import Ensemble, trainable
from mtl_mwgrad.tasks.task import Prediction, Task
from mtl_mwgrad.training import diagnostics, optimization
from mtl_mwgrad.training.batches import check_batch, require_finite
from mtl_mwgrad.training.gradients import Particles, with_gradient
from mtl_mwgrad.training.heads import HeadStep, step_heads
from mtl_mwgrad.training.optimization import OptimizerFactory, SchedulerFactory
from mtl_mwgrad.training.ranks import Ranks, require_supported, unpadded_size
from mtl_mwgrad.training.scoreboard import Scoreboard, mean_loss
from mtl_mwgrad.training.trunks import FieldAverage, TrunkPass, interaction_of_outputs, interaction_of_parameters

Batch = tuple[Any, Mapping[str, Tensor]]


class MWGraDModule(LightningModule):
    """Trains m networks at once: the trunks move by MWGraD, the heads by SVGD.

    A batch is `(inputs, {task name: targets})`.

    Args:
        trunk: Makes a fresh trunk for each particle: LeNet, ConvNet, CompactNet, MLP, or any factory of an nn.Module.
        tasks: The tasks by name. On the command line a shipped DataModule supplies them.
        feature_dim: Size of the trunk's features. The shipped trunks know theirs.
        num_particles: The number of networks, m.
        estimator: How the trunks interact: Blob (the default), SVGD, Critic or Independent.
        weighting: How the tasks are weighed: ProjectedGradient (the default), MinNorm, PerParticleMinNorm,
            Uniform, Fixed or TorchJD.
        temperature: τ, the strength of the entropy term that keeps the particles apart.
        kernel_space: Whether kernels compare the particles' outputs on the batch, or their parameters.
        update_weights_every: Optimiser steps between updates of the weights, which take a backward pass per
            task. 1 is the paper's algorithm.
        normalize_gradients: Rescale the tasks' gradients to a common norm before weighing them.
        head_estimator: How each task's heads interact. By default SVGD, or Independent if the trunks are.
        optimizer: Makes the optimiser from the parameters. It is fused where it can be.
        lr_scheduler: Makes the schedule from the optimiser. It advances with every optimiser step, and a
            `total_steps` left open becomes the run's length.
    """

    def __init__(
        self,
        trunk: Callable[[], nn.Module],
        tasks: dict[str, Task],
        feature_dim: int | None = None,
        num_particles: int = 5,
        estimator: Estimator | None = None,
        weighting: Weighting | None = None,
        temperature: float = 0.01,
        kernel_space: Literal["outputs", "parameters"] = "outputs",
        update_weights_every: int = 16,
        normalize_gradients: bool = False,
        head_estimator: Estimator | None = None,
        optimizer: OptimizerFactory = torch.optim.AdamW,
        lr_scheduler: SchedulerFactory | None = None,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        super().__init__()
        require_count(update_weights_every=update_weights_every)
        require_choice("kernel_space", kernel_space, ("outputs", "parameters"))
        if head_estimator is None:
            head_estimator = Independent() if isinstance(estimator, Independent) else SVGD()
        if isinstance(head_estimator, Critic) or not isinstance(head_estimator, Estimator):
            raise ValueError("head_estimator must be SVGD(), Blob() or Independent().")
        self.ensemble = Ensemble(trunk, tasks, num_particles, feature_dim)
        shape = (len(tasks), num_particles, max(Particles(self.ensemble.trunks).dim, 1))
        self.flow = Flow(estimator or Blob(), weighting or ProjectedGradient(), shape, temperature, normalize_gradients)
        self.head_estimator, self.kernel_space = head_estimator, kernel_space
        self.update_weights_every = update_weights_every
        self._optimizer, self._lr_scheduler = optimizer, lr_scheduler
        #: The arguments as plain data, from which a checkpoint rebuilds the model.
        self.spec: dict[str, Any] = describe(arguments)
        #: The figures of the latest validation or test pass, as `metrics.json` holds them.
        self.report: dict[str, Any] = {}
        self._ranks = Ranks()
        self._pareto_figures: dict[str, float] = {}

    @property
    def tasks(self) -> dict[str, Task]:
        return self.ensemble.tasks

    @property
    def weights(self) -> Tensor:
        """The tasks' weights (K,), or (m, K) under a per-particle rule."""
        return self.flow.weights

    # Training

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """Return the mean loss, with the method's direction as its gradient."""
        inputs, targets = batch
        features = self.ensemble.features(inputs).to(self.weights.dtype)
        with self._full_precision():
            self._observe(targets)
            on_outputs, temperature = self.kernel_space == "outputs", self.flow.temperature
            heads = step_heads(
                self.ensemble, features, targets, self.head_estimator, temperature, on_outputs, self._ranks
            )
            require_finite(heads.losses, self.ensemble.names, self.global_step)
            directions = heads.directions + self._step_trunks(features, heads, batch_idx)
            self._log_step(heads, targets, batch_idx)
            return with_gradient(heads.losses.mean(), directions)

    def _step_trunks(self, features: Tensor, heads: HeadStep, batch_idx: int) -> list[tuple[Particles, Tensor]]:
        trunks, flow = Particles(self.ensemble.trunks), self.flow
        if not trunks.dim:
            return []
        starts_step = batch_idx % self.trainer.accumulate_grad_batches == 0
        on_outputs = self.kernel_space == "outputs" and flow.estimator.accepts_outputs
        if on_outputs:
            self._interaction: Interaction = interaction_of_outputs(flow, features, self._ranks)
        elif starts_step:  # the parameters stand still while gradients accumulate
            self._interaction = interaction_of_parameters(flow, trunks)
        trunk_pass = TrunkPass(trunks, features, heads.cotangents, self._interaction, on_outputs, self._loss_scale())

        updates_weights = flow.weighting.adaptive or flow.normalize
        if not updates_weights or self.global_step % self.update_weights_every:
            return [(trunks, trunk_pass.direction(flow.weights, flow.scales))]

        if starts_step:
            self._fields = FieldAverage()
        reported = self._logs_within(self.update_weights_every)
        self._fields.add(trunk_pass.field(reported or flow.needs_scores), heads.counts)
        if not self._ends_step(batch_idx):  # the last batch brings the whole step's direction
            return [(trunks, features.new_zeros(trunks.count, trunks.dim))]
        fields, self._fields = self._fields, FieldAverage()
        field, labelled_tasks = fields.result(self._ranks)
        if reported:
            self._pareto_figures = diagnostics.pareto_figures(field, labelled_tasks)
        return [(trunks, flow.step(field, labelled_tasks) * fields.batches)]

    def _ends_step(self, batch_idx: int) -> bool:
        trainer, done = self.trainer, batch_idx + 1
        ends_epoch = trainer.is_last_batch or done == trainer.num_training_batches
        return ends_epoch or done % trainer.accumulate_grad_batches == 0

    def _logs_within(self, steps: int) -> bool:
        """Whether one of the next `steps` steps, counting this one, is logged."""
        step, every = self.global_step, self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        return every > 0 and (step == 0 or (-step - 1) % every < steps)

    def _loss_scale(self) -> Tensor | None:
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        return None if scaler is None else scaler.scale(torch.ones((), device=self.device))

    def _observe(self, targets: Mapping[str, Tensor]) -> None:
        if self.current_epoch == 0:
            for name, task in self.tasks.items():
                task.observe(targets[name], self._ranks.sum)

    def _log_step(self, heads: HeadStep, targets: Mapping[str, Tensor], batch_idx: int) -> None:
        self.log("train/loss", heads.losses.mean(), batch_size=1)
        if not (self._ends_step(batch_idx) and self._logs_within(1)):
            return
        headlines = diagnostics.headline_figures(self.tasks, heads, targets)
        figures = diagnostics.method_figures(self.tasks, heads, self.flow) | self._pareto_figures
        figures["learning_rate"] = float(self.trainer.optimizers[0].param_groups[0]["lr"])
        self.log_dict(headlines, prog_bar=True, logger=False, batch_size=1)
        self.log_dict(figures, logger=False, batch_size=1)
        for logger in self.loggers:  # directly, so that the first step is logged too
            logger.log_metrics(headlines | figures, self.global_step)

    def configure_optimizers(self) -> Any:
        return optimization.configure(trainable(self.ensemble), self._optimizer, self._lr_scheduler, self.trainer)

    def setup(self, stage: str) -> None:
        require_supported(self.trainer)
        self._ranks = Ranks(self.trainer.world_size)
        datamodule = self.trainer.datamodule  # type: ignore[attr-defined]
        if self.ensemble.encoder is None and isinstance(datamodule, BatchedDataModule):
            self.ensemble.encoder = datamodule.encoder

    def on_fit_start(self) -> None:
        self.flow.prepare()

    def _on_before_batch_transfer(self, batch: Any, dataloader_idx: int = 0) -> Any:
        # The public hook belongs to either the module or the DataModule, and users need it for theirs.
        batch = super()._on_before_batch_transfer(batch, dataloader_idx)
        if not self.trainer.predicting:
            check_batch(batch, self.tasks)
        return batch

    # Validation and test

    def on_validation_epoch_start(self) -> None:
        self._start_scoring(self.trainer.val_dataloaders)

    def on_test_epoch_start(self) -> None:
        self._start_scoring(self.trainer.test_dataloaders)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        with self._full_precision():  # so that a checkpoint gives the same figures on any hardware
            self._scoreboard.update(self.ensemble.outputs(batch[0]), batch[1])

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_validation_epoch_end(self) -> None:
        self._finish_scoring("val")

    def on_test_epoch_end(self) -> None:
        self._finish_scoring("test")

    def _start_scoring(self, loader: Any) -> None:
        loader = loader[0] if isinstance(loader, list | tuple) else loader
        self._scoreboard = Scoreboard(self.tasks, self.device, self._ranks, unpadded_size(loader))

    def _finish_scoring(self, split: str) -> None:
        examples, figures = self._scoreboard.compute()
        del self._scoreboard
        weights = self.flow.mean_weights.tolist()
        self.report = {"split": split, "examples": examples, "tasks": figures, "weights": weights}
        logged = {f"{split}/loss": mean_loss(figures)}
        for name, own in figures.items():
            logged |= {f"{split}/{name}/{key}": value for key, value in own.items() if key != "labels"}
        # The figures are the same on all ranks already; rank_zero_only would hide them from callbacks.
        self.log_dict(logged, sync_dist=True, reduce_fx="max")

    # Prediction

    def forward(self, inputs: Any) -> dict[str, Tensor]:
        """Per task, the particles' mean probabilities (B, C) or mean value (B,)."""
        return {name: prediction.mean for name, prediction in self.ensemble(self._encoded(inputs)).items()}

    @torch.no_grad()
    def predict(self, inputs: Any) -> dict[str, Prediction]:
        """Per task, the prediction with its confidence and uncertainties, in evaluation mode."""
        modes = [(module, module.training) for module in self.modules()]
        try:
            with self._full_precision():
                return self.ensemble.eval()(self._encoded(inputs))
        finally:
            for module, training in modes:
                module.training = training

    def predict_step(self, batch: Any, batch_idx: int = 0) -> dict[str, Prediction]:
        has_targets = isinstance(batch, tuple | list) and len(batch) == 2 and isinstance(batch[1], Mapping)
        return self.predict(batch[0] if has_targets else batch)

    def _encoded(self, inputs: Any) -> Any:
        encoder: Any = self.ensemble.encoder
        return inputs if encoder is None else encoder.encode(inputs).to(self.device)

    def _full_precision(self) -> AbstractContextManager[Any]:
        available = torch.amp.is_autocast_available(self.device.type)
        return torch.autocast(self.device.type, enabled=False) if available else nullcontext()

    # Checkpoints

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        datamodule = self.trainer.datamodule  # type: ignore[attr-defined]
        checkpoint_format.add_recipe(checkpoint, self.spec, self.ensemble.encoder, datamodule, run_seed())

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, map_location: Any = "cpu", **arguments: Any) -> Any:  # type: ignore[override]
        """`mtl_mwgrad.load` under Lightning's name. Lightning's own loader would import what the file names."""
        from mtl_mwgrad.training.loading import rebuild_model

        arguments.pop("weights_only", None)  # always on
        return rebuild_model(checkpoint_format.read(checkpoint_path), cls, **arguments).to(map_location or "cpu")
