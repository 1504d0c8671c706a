"""One pass over the validation or test data, from one loader or several: what both modules do alike."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import CombinedLoader

from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.scoring.baseline import warn_of_baselines
from mtl_mwgrad.scoring.conformal import Calibration
from mtl_mwgrad.scoring.figures import is_defined, means
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.training.numerics import full_precision
from mtl_mwgrad.training.publishing import publish
from mtl_mwgrad.training.samplers import real_batches
from mtl_mwgrad.training.validation_rows import RowSums

#: The figures of a pass, as `metrics.json` holds them.
Report = dict[str, Any]


class Pass(ABC):
    """Scores the batches of a pass, and logs their figures at its end.

    The figures are those of all loaders together. If there are several loaders, each also has its own.
    """

    def __init__(self, split: str, loaders: CombinedLoader, flow: Flow, ranks: Ranks) -> None:
        self.split = split
        self.flow = flow
        self._ranks = ranks
        self._device = flow.weights.device
        self._names = list(loaders.iterables) if isinstance(loaders.iterables, Mapping) else []
        #: Per loader, how many batches it has given.
        self._batches = [0 for _ in loaders.flattened]
        #: Per loader, how many batches come before the one that only evens out the ranks, if it has such a one.
        self._real_batches = [real_batches(loader) for loader in loaders.flattened]
        #: If `watch_rows` was called, it sees the pass's rows too.
        self.row_sums: RowSums | None = None

    @abstractmethod
    def watch_rows(self) -> None:
        """Set `row_sums`."""

    @abstractmethod
    def overall(self, report: Mapping[str, Any]) -> dict[str, float]:
        """The `loss` and the `score` that pick a checkpoint."""

    @abstractmethod
    def _score(self, batch: Any, loader: int, is_real: bool) -> None: ...

    @abstractmethod
    def _report(self) -> Report:
        """Every rank must call it."""

    def calibration(self) -> Calibration | None:
        """What a finished validation has measured for intervals. Every rank must call it."""
        return None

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
        with full_precision(self._device):
            self._score(batch, loader, is_real)

    def has_scored(self) -> bool:
        """Whether any rank has scored a batch. Every rank must call it."""
        batches = torch.tensor(sum(self._batches)).to(self._device)
        return bool(self._ranks.sum(batches))

    def finish(self, module: LightningModule) -> Report:
        """Log the figures, and return them. If no rank has scored a batch, there are none. Every rank must call it."""
        if not self.has_scored():
            return {}
        report = self._report()

        figures = self._flat_figures(report, "")
        for index, of_loader in enumerate(report.get("loaders", [])):
            figures |= self._flat_figures(of_loader, f"/dataloader_idx_{index}")
        _log(module, figures)
        trainer = module.trainer
        if trainer.state.fn != "fit" and trainer.is_global_zero and not getattr(trainer, "fast_dev_run", False):
            warn_of_baselines(report)
        return report

    def _flat_figures(self, report: Report, suffix: str) -> dict[str, float]:
        """The figures by the names under which they are logged, such as `val/loss` and `val/price/rmse`."""
        overall = means(report["tasks"]) | self.overall(report)
        flat = {f"{self.split}/{key}{suffix}": value for key, value in overall.items() if key != "labels"}
        for name, of_task in report["tasks"].items():
            for key, value in of_task.items():
                if key != "labels" and is_defined(value):
                    flat[f"{self.split}/{name}/{key}{suffix}"] = value
        return flat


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
