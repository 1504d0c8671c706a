"""A pass of an `MWGraDModule` over the validation or test data."""

from collections.abc import Mapping
from statistics import fmean
from typing import Any, NamedTuple, Protocol

from lightning.pytorch.utilities import CombinedLoader

from mtl_mwgrad.checks import listed
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.scoring.baseline import BaselineBoard
from mtl_mwgrad.scoring.conformal import Calibration, Calibrator
from mtl_mwgrad.scoring.coverage import CoverageBoard
from mtl_mwgrad.scoring.figures import dominated
from mtl_mwgrad.scoring.scoreboard import Scoreboard, Scored, mean_loss, mean_score, scored
from mtl_mwgrad.step.batches import as_parts
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.training.passes import Pass, Report
from mtl_mwgrad.training.repeated_rows import RowChecksums
from mtl_mwgrad.training.samplers import SHARD_IT
from mtl_mwgrad.training.validation_rows import RowSums


class _Board(Protocol):
    """Sums up batches, and in the end gathers its sums over the `ranks`."""

    ranks: Ranks

    def update(self, batch: Scored) -> None: ...


class _ReportBoards(NamedTuple):
    """The boards behind the figures of one loader, or of all together."""

    scores: Scoreboard
    coverage: CoverageBoard


class ScoringPass(Pass):
    """A validation also calibrates the intervals, and a test measures the coverage that the `calibration` gives."""

    def __init__(
        self,
        split: str,
        loaders: CombinedLoader,
        ensemble: Ensemble,
        flow: Flow,
        ranks: Ranks,
        calibration: Calibration | None = None,
    ) -> None:
        super().__init__(split, loaders, flow, ranks)
        self.ensemble = ensemble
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
        self._calibrator = Calibrator(ensemble, self._device, ranks) if split == "val" else None

    def watch_rows(self) -> None:
        self.row_sums = RowSums(self.ensemble.names, self._device)

    def calibration(self) -> Calibration | None:
        return None if self._calibrator is None else self._calibrator.compute()

    def _score(self, batch: Any, loader: int, is_real: bool) -> None:
        boards = self._common_boards()
        if self._of_loaders:
            boards += self._of_loaders[loader]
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
        if self._calibrator is not None:
            boards.append(self._calibrator)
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
        self._count_repeated_rows_once()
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


def _positive_classes(ensemble: Ensemble) -> dict[str, str]:
    """Per task with two named classes, the one that its average precision and F1 describe."""
    positive = {}
    for name, task in ensemble.tasks.items():
        if not isinstance(task, Classification) or task.num_classes != 2:
            continue
        if not (task.entry_shape or task.is_dense or task.has_unnamed_classes):
            positive[name] = task.classes[1]
    return positive
