"""One pass over the validation or test data, from one loader or several."""

from collections.abc import Mapping
from statistics import fmean
from typing import Any, NamedTuple, Protocol

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import CombinedLoader

from mtl_mwgrad.checks import listed
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.scoring.baseline import BaselineBoard, warn_of_baselines
from mtl_mwgrad.scoring.conformal import Calibration, Calibrator
from mtl_mwgrad.scoring.coverage import CoverageBoard
from mtl_mwgrad.scoring.figures import dominated, is_defined, means
from mtl_mwgrad.scoring.scoreboard import Scoreboard, Scored, mean_loss, mean_score, scored
from mtl_mwgrad.step.batches import as_parts
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.training.numerics import full_precision
from mtl_mwgrad.training.publishing import publish
from mtl_mwgrad.training.repeated_rows import RowChecksums
from mtl_mwgrad.training.samplers import SHARD_IT, real_batches
from mtl_mwgrad.training.validation_rows import RowSums

#: The figures of a pass, as `metrics.json` holds them.
Report = dict[str, Any]


class _Board(Protocol):
    """Sums up batches, and in the end gathers its sums over the `ranks`."""

    ranks: Ranks

    def update(self, batch: Scored) -> None: ...


class _ReportBoards(NamedTuple):
    """The boards behind the figures of one loader, or of all together."""

    scores: Scoreboard
    coverage: CoverageBoard


class ScoringPass:
    """Scores the batches of a pass, and logs their figures at its end.

    The figures are those of all loaders together. If there are several loaders, each also has its own. A validation
    pass also calibrates the intervals, and a test pass measures the coverage that the model's `calibration` gives.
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
        self.split = split
        self.ensemble = ensemble
        self.flow = flow
        self._ranks = ranks
        self._device = flow.weights.device
        self._names = list(loaders.iterables) if isinstance(loaders.iterables, Mapping) else []
        #: Per loader, how many batches it has given.
        self._batches = [0 for _ in loaders.flattened]
        #: Per loader, how many batches come before the one that only evens out the ranks, if it has such a one.
        self._real_batches = [real_batches(loader) for loader in loaders.flattened]
        self._repeats = RowChecksums(loaders.flattened, ranks, self._device)

        tested = calibration if split == "test" else None
        self._of_all = self._report_boards(tested)
        self._of_loaders: list[_ReportBoards] = []
        if len(loaders.flattened) > 1:
            self._of_loaders = [self._report_boards(tested) for _ in loaders.flattened]
        self._of_particles: list[Scoreboard] = []
        if flow.is_front:
            self._of_particles = [Scoreboard(ensemble, self._device, ranks) for _ in range(flow.num_particles)]
        self._baseline = BaselineBoard(ensemble, self._device, ranks)
        self.calibrator = Calibrator(ensemble, self._device, ranks) if split == "val" else None
        #: If the caller sets it, it sees the pass's rows too.
        self.row_sums: RowSums | None = None

    def named(self, batch: Any, loader: int) -> Any:
        """The batch under its loader's name, if the loaders are a dict. Lightning hands it over without that name."""
        if len(self._names) == len(self._batches):
            return {self._names[loader]: batch}
        return batch

    @torch.compiler.disable
    def update(self, batch: Any, loader: int) -> None:
        real = self._real_batches[loader]
        is_real = real is None or self._batches[loader] < real
        self._batches[loader] += 1
        boards = self._common_boards()
        if self._of_loaders:
            boards += self._of_loaders[loader]
        with full_precision(self._device):
            for part in as_parts(self.named(batch, loader)):
                self._repeats.see(loader, part)
                outputs = scored(self.ensemble, part)  # even if it is not real, as a sharded backbone needs all ranks
                if not is_real:
                    continue
                if self.row_sums is not None:
                    self.row_sums.update(part)
                for board in boards:
                    board.update(outputs)
                for index, scoreboard in enumerate(self._of_particles):
                    scoreboard.update(outputs.of_particle(index))

    def has_scored(self) -> bool:
        """Whether any rank has scored a batch. Every rank must call it."""
        batches = torch.tensor(sum(self._batches)).to(self._device)
        return bool(self._ranks.sum(batches))

    def finish(self, module: LightningModule) -> Report:
        """Log the figures, and return them. If no rank has scored a batch, there are none. Every rank must call it."""
        if not self.has_scored():
            return {}
        self._count_repeated_rows_once()
        report = self._report()

        figures = self._flat_figures(report, "")
        for index, of_loader in enumerate(report.get("loaders", [])):
            figures |= self._flat_figures(of_loader, f"/dataloader_idx_{index}")
        _log(module, figures)
        trainer = module.trainer
        if trainer.state.fn != "fit" and trainer.is_global_zero and not getattr(trainer, "fast_dev_run", False):
            warn_of_baselines(report)
        return report

    def overall(self, report: Mapping[str, Any]) -> dict[str, float]:
        """The loss and the score that pick a checkpoint. On a front, each particle is judged by its own priorities."""
        tasks = self.ensemble.tasks
        priorities = self.flow.priorities
        if priorities is None or not self.flow.is_front:
            figures = report["tasks"]
            return {"loss": mean_loss(figures, priorities), "score": mean_score(figures, tasks, priorities)}
        # The report of a single loader has no particles, so there the ensemble's figures stand for each of them.
        particles = report.get("particles", [report] * len(priorities))
        judged = list(zip(particles, priorities, strict=True))
        return {
            "loss": fmean(mean_loss(particle["tasks"], own) for particle, own in judged),
            "score": fmean(mean_score(particle["tasks"], tasks, own) for particle, own in judged),
        }

    def _report_boards(self, calibration: Calibration | None) -> _ReportBoards:
        scores = Scoreboard(self.ensemble, self._device, self._ranks)
        coverage = CoverageBoard(self.ensemble, calibration, self._device, self._ranks)
        return _ReportBoards(scores, coverage)

    def _common_boards(self) -> list[_Board]:
        """The boards that see the whole ensemble's outputs on every loader."""
        boards: list[_Board] = [*self._of_all, self._baseline]
        if self.calibrator is not None:
            boards.append(self.calibrator)
        return boards

    def _count_repeated_rows_once(self) -> None:
        """If every rank has read the same rows, each has the whole pass's figures already, and gathers nothing."""
        repeated = self._repeats.repeated()
        if not repeated:
            return
        if len(repeated) < len(self._batches):
            raise ValueError(
                f"Every rank reads the same {self.split} rows from {listed(repeated)}, and shares those of "
                f"the other loaders, so the figures would count some rows several times. {SHARD_IT}"
            )
        boards = [*self._common_boards(), *self._of_particles]
        for of_loader in self._of_loaders:
            boards += of_loader
        for board in boards:
            board.ranks = Ranks()

    def _report(self) -> Report:
        report = {"split": self.split, **_computed(self._of_all)}
        if self._of_particles:
            report["particles"] = self._front()
        unbeaten = self._baseline.unbeaten(report["tasks"])
        if unbeaten:
            report["unbeaten_baselines"] = unbeaten
        report["weights"] = self.flow.mean_weights.tolist()
        positive_classes = _positive_classes(self.ensemble)
        if positive_classes:
            report["positive_classes"] = positive_classes
        if self._of_loaders:
            report["loaders"] = [_computed(boards) for boards in self._of_loaders]
        return report

    def _front(self) -> list[Report]:
        """Each particle's weights and figures, and whether another particle dominates it."""
        particles = []
        for board, weights in zip(self._of_particles, self.flow.move_weights.tolist(), strict=True):
            _, figures = board.compute()
            particles.append({"weights": weights, "tasks": figures})
        for particle, is_dominated in zip(particles, dominated(particles), strict=True):
            particle["dominated"] = is_dominated
        return particles

    def _flat_figures(self, report: Report, suffix: str) -> dict[str, float]:
        """The figures by the names under which they are logged, such as `val/loss` and `val/price/rmse`."""
        overall = means(report["tasks"]) | self.overall(report)
        flat = {f"{self.split}/{key}{suffix}": value for key, value in overall.items() if key != "labels"}
        for name, of_task in report["tasks"].items():
            for key, value in of_task.items():
                if key != "labels" and is_defined(value):
                    flat[f"{self.split}/{name}/{key}{suffix}"] = value
        return flat


def _computed(boards: _ReportBoards) -> Report:
    examples, figures = boards.scores.compute()
    coverages, worst_classes = boards.coverage.compute()
    for name, of_task in coverages.items():
        for key, value in of_task.items():
            figures[name].setdefault(key, value)  # a task's own metric of the same name stands
    report = {"examples": examples, "tasks": figures}
    if worst_classes:
        report["worst_covered_classes"] = worst_classes
    return report


def _log(module: LightningModule, figures: dict[str, float]) -> None:
    """`LightningModule.log` is slow for many figures. Only `validate` and `test` need it, for what they return."""
    trainer = module.trainer
    if trainer.barebones:
        return
    if trainer.sanity_checking:  # Lightning shows these figures to the callbacks, and not to the loggers
        trainer.callback_metrics.update({key: torch.tensor(value) for key, value in figures.items()})
    elif trainer.state.fn == "fit":
        last_step = max(trainer.global_step - 1, 0)
        publish(trainer, figures | {"epoch": trainer.current_epoch}, last_step)
        for logger in trainer.loggers:
            logger.save()
    else:  # the ranks agree already, but rank_zero_only would hide the figures from the other ranks' callbacks
        module.log_dict(figures, sync_dist=True, reduce_fx="max", add_dataloader_idx=False)


def _positive_classes(ensemble: Ensemble) -> dict[str, str]:
    """Per task with two named classes, the one that its average precision and F1 describe."""
    positive = {}
    for name, task in ensemble.tasks.items():
        if not isinstance(task, Classification) or task.num_classes != 2:
            continue
        if not (task.entry_shape or task.is_dense or task.has_unnamed_classes):
            positive[name] = task.classes[1]
    return positive
