"""The test at the end of a training run."""

from pathlib import Path

from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden

from mtl_mwgrad.checkpoints import checkpoint_format
from mtl_mwgrad.checkpoints.restoring import load_state
from mtl_mwgrad.data.loaders import BatchedDataModule
from mtl_mwgrad.files import write_json
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.reports.metrics_table import metrics_table
from mtl_mwgrad.scoring.baseline import warn_of_baselines
from mtl_mwgrad.scoring.conformal import fingerprint
from mtl_mwgrad.training.method_module import MethodModule
from mtl_mwgrad.training.publishing import publish
from mtl_mwgrad.training.samplers import cover_all_rows


def score_best_state(trainer: Trainer, model: MethodModule, data: LightningDataModule, folder: Path | None) -> None:
    """Test the checkpoint that validation chose, or else the final state. Only the first rank has a `folder`."""
    cover_all_rows(trainer)
    if folder is not None and (folder / "checkpoints" / "best.ckpt").exists():
        _load_best(trainer, model, data, folder / "checkpoints" / "best.ckpt")
    # Lightning gives the other ranks the first one's weights, but not its calibration.
    model.calibration = trainer.strategy.broadcast(model.calibration)
    validation = model.report
    model.report = {}
    lacks_rows = isinstance(data, BatchedDataModule) and not len(data.dataset("test"))
    if is_overridden("test_dataloader", data) and trainer.limit_test_batches and not lacks_rows:
        trainer.test(model, data, verbose=False)
    if model.report and trainer.is_global_zero:
        print(f"\n{metrics_table(model.report)}\n")
    if folder is None:
        return
    if model.report:
        write_json(folder / "metrics.json", model.report)
    else:
        warn_of_baselines(validation)
    print(f"Run folder: {folder}")


def _load_best(trainer: Trainer, model: MethodModule, data: LightningDataModule, path: Path) -> None:
    checkpoint = checkpoint_format.read(path, trust=True)  # This run wrote it.
    model.on_load_checkpoint(checkpoint)
    load_state(model, checkpoint)
    # SWA's average enters the model after the last validation, so it is not calibrated yet.
    ensemble = model.ensemble
    if (
        model.calibration
        and isinstance(ensemble, Ensemble)
        and model.calibration["fingerprint"] != fingerprint(ensemble)
    ):
        _validate_at(checkpoint["global_step"] - 1, trainer, model, data)
        checkpoint_format.write(checkpoint | {"calibration": model.calibration}, path)


def _validate_at(step: int, trainer: Trainer, model: MethodModule, data: LightningDataModule) -> None:
    """Validate, and log the figures at `step`. A new Trainer would log them at step 0."""
    loggers = trainer.loggers
    trainer.loggers = []
    per_loader = trainer.validate(model, data, verbose=False)
    trainer.loggers = loggers
    for figures in per_loader:
        publish(trainer, dict(figures), step)
