"""A run's log for TensorBoard."""

from pathlib import Path

from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard.summary import hparams

from mtl_mwgrad.data.loaders import run_seed
from mtl_mwgrad.training import lightning_internals


def logger_in(folder: Path | str, first_step: int | None = None) -> TensorBoardLogger:
    """Lightning's logger, writing straight into `folder`.

    Args:
        folder: The run's folder.
        first_step: The step at which a fit starts or resumes. TensorBoard drops what was logged earlier for that step
            and later ones, which are about to be repeated. A new run gives 0, because TensorBoard ignores a run's
            first such mark.
    """
    return TensorBoardLogger(folder, name="", version="", default_hp_metric=False, purge_step=first_step)


class HParamsRow(Callback):
    """Gives the run a row in TensorBoard's HParams tab, which shows the latest value of each figure beside it.

    The logger's own `log_hyperparams` would declare the columns too. TensorBoard would then take those of one run for
    all runs, whereas without a declaration it shows every setting and figure that any run has.
    """

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (trainer.is_global_zero and trainer.enable_autolog_hparams):
            return
        settings = {"seed": run_seed(), **pl_module.hparams_initial}
        settings |= _data_settings(lightning_internals.datamodule(trainer))
        cells = {name: value if type(value) in (int, float) else str(value) for name, value in settings.items()}
        _columns, row, _end = hparams(cells, {})
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger) and logger.experiment.file_writer is not None:
                logger.experiment.file_writer.add_summary(row)


def _data_settings(data: LightningDataModule | None) -> dict[str, object]:
    if data is None:
        return {}
    return {"data": type(data).__name__, "batch_size": getattr(data, "batch_size", None), **data.hparams_initial}
