"""One pass over the validation or test data, from one loader or several."""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import CombinedLoader

from mtl_mwgrad.checks import listed
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.scoring.baseline import BaselineBoard, warn_of_baselines
from mtl_mwgrad.scoring.conformal import Calibration, Calibrator
from mtl_mwgrad.scoring.coverage import CoverageBoard
from mtl_mwgrad.scoring.figures import MANY_TASKS, dominated, means
from mtl_mwgrad.scoring.scoreboard import Scoreboard, mean_loss, mean_score, scored
from mtl_mwgrad.step.batches import as_parts
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.training.numerics import full_precision
from mtl_mwgrad.training.publishing import publish
from mtl_mwgrad.training.repeated_rows import RowChecksums
from mtl_mwgrad.training.samplers import SHARD_IT, real_batches
from mtl_mwgrad.training.validation_rows import RowSums


class ScoringPass:
    """Its figures are those of all loaders together. Each of several also has its own.

    A test pass also measures the coverage of the intervals that the model's `calibration` gives.
    """

    def __init__(
        self,
        split: str,
        loaders: CombinedLoader,
        ensemble: Ensemble,
        flow: Flow,
        ranks: Ranks,
        calibration: Calibration | None = None,
    ) -> None:
        self.split, self.ensemble, self.flow = split, ensemble, flow
        device, count = flow.weights.device, len(loaders.flattened)
        self._names = list(loaders.iterables) if isinstance(loaders.iterables, Mapping) else []
        self._left = [real_batches(loader) for loader in loaders.flattened]
        self._ranks = ranks
        self._repeats = RowChecksums(loaders.flattened, ranks, device)
        tested = calibration if split == "test" else None
        self._all, *self._each = (
            (Scoreboard(ensemble, device, ranks), CoverageBoard(ensemble, tested, device, ranks))
            for _ in range(1 + count if count > 1 else 1)
        )
        self._particles = [Scoreboard(ensemble, device, ranks) for _ in range(flow.num_particles * flow.is_front)]
        self.calibrator = Calibrator(ensemble, device, ranks) if split == "val" else None
        self._baseline = BaselineBoard(ensemble, device, ranks)
        self.row_sums: RowSums | None = None
        self._batches = 0

    def has_scored(self) -> bool:
        """Whether any rank has scored a batch. Every rank must call it."""
        batches = torch.tensor(self._batches).to(self.flow.weights.device)
        return bool(self._ranks.sum(batches))

    def named(self, batch: Any, loader: int) -> Any:
        """Lightning gives a dict's loaders in turn, and without their keys."""
        return {self._names[loader]: batch} if len(self._names) == len(self._left) else batch

    @torch.compiler.disable
    def update(self, batch: Any, loader: int) -> None:
        boards: list[Any] = [*self._all, *(self._each[loader] if self._each else ()), self._baseline]
        boards += filter(None, [self.calibrator])
        self._batches += 1
        left = self._left[loader]
        self._left[loader] = left and left - 1
        with full_precision(self.flow.weights.device):
            for part in as_parts(self.named(batch, loader)):
                self._repeats.see(loader, part)
                outputs = scored(self.ensemble, part)  # on every rank, since a sharded backbone needs them all
                if left == 0:  # this batch only evens out the ranks
                    continue
                if self.row_sums is not None:
                    self.row_sums.update(part)
                for board in boards:
                    board.update(outputs)
                for index, board in enumerate(self._particles):
                    board.update(outputs.of_particle(index))

    def finish(self, module: LightningModule) -> dict[str, Any]:
        """Log the figures, and return them as `metrics.json` holds them. Without any batch there are none."""
        if not self.has_scored():
            return {}
        self._count_repeated_rows_once()
        rows = zip(self._particles, self.flow.move_weights.tolist(), strict=False)
        front = [{"weights": weights, "tasks": board.compute()[1]} for board, weights in rows]
        for particle, is_dominated in zip(front, dominated(front) if front else (), strict=True):
            particle["dominated"] = is_dominated
        report = self._logged(module, *self._all, "", {"particles": front} if front else {})
        each = [
            self._logged(module, *boards, f"/dataloader_idx_{index}", {}) for index, boards in enumerate(self._each)
        ]
        if unbeaten := self._baseline.unbeaten(report["tasks"]):
            report["unbeaten_baselines"], trainer = unbeaten, module.trainer
            if trainer.state.fn != "fit" and trainer.is_global_zero and not getattr(trainer, "fast_dev_run", False):
                warn_of_baselines(report)
        about = {"split": self.split, **report, "weights": self.flow.mean_weights.tolist()}
        if positive_classes := _positive_classes(self.ensemble):
            about["positive_classes"] = positive_classes
        return about | {"loaders": each} if each else about

    def overall(self, report: Mapping[str, Any]) -> dict[str, float]:
        """The loss and the score that pick a checkpoint. On a front, each particle is judged by its own priorities."""
        priorities: Any = self.flow.priorities
        owners = report.get("particles", [report] * self.flow.num_particles)
        judged = list(zip(owners, priorities, strict=True)) if self.flow.is_front else [(report, priorities)]
        return {
            "loss": fmean(mean_loss(own["tasks"], row) for own, row in judged),
            "score": fmean(mean_score(own["tasks"], self.ensemble.tasks, row) for own, row in judged),
        }

    def _count_repeated_rows_once(self) -> None:
        repeated = self._repeats.repeated()
        if len(repeated) == len(self._left):
            self._ranks.size = 1  # each rank has scored every row, so the boards gather nothing
        elif repeated:
            raise ValueError(
                f"Every rank reads the same {self.split} rows from {listed(repeated)}, and shares those of "
                f"the other loaders, so the figures would count some rows several times. {SHARD_IT}"
            )

    def _logged(
        self,
        module: LightningModule,
        board: Scoreboard,
        coverage_board: CoverageBoard,
        suffix: str,
        front: dict[str, Any],
    ) -> dict[str, Any]:
        examples, figures = board.compute()
        coverages, worst_classes = coverage_board.compute()
        for name, of_task in coverages.items():  # a task's own metric of the same name stands
            figures[name] |= {key: value for key, value in of_task.items() if key not in figures[name]}
        report = {"examples": examples, "tasks": figures, **front}
        overall = means(figures) | self.overall(report)
        logged = {f"{self.split}/{key}{suffix}": value for key, value in overall.items() if key != "labels"}
        by_task = {
            f"{self.split}/{name}/{key}{suffix}": value
            for name, of_task in figures.items()
            for key, value in of_task.items()
            if key != "labels" and value is not None
        }
        trainer = module.trainer
        if len(figures) <= MANY_TASKS or trainer.state.fn != "fit":
            logged |= by_task
        elif not trainer.sanity_checking:
            publish(trainer, by_task, max(trainer.global_step - 1, 0))
        if not trainer.barebones:  # the ranks agree already, but rank_zero_only would hide the figures from callbacks
            module.log_dict(logged, sync_dist=True, reduce_fx="max", add_dataloader_idx=False)
        return report | {"worst_covered_classes": worst_classes} if worst_classes else report


def _positive_classes(ensemble: Ensemble) -> dict[str, str]:
    """Per task with two named classes, the one that its average precision and F1 describe."""
    return {
        name: task.classes[1]
        for name, task in ensemble.tasks.items()
        if isinstance(task, Classification) and task.num_classes == 2
        if not (task.entry_shape or task.is_dense or task.has_unnamed_classes)
    }
