"""A fit's settings, for comparing runs in TensorBoard."""

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from mtl_mwgrad.data.loaders import run_seed
from mtl_mwgrad.training import lightning_internals


def log_settings(trainer: Trainer) -> None:
    """Give the fit a row in TensorBoard's HParams tab, which shows the latest value of each figure beside it.

    The row declares no columns. TensorBoard would take those of any one run for all, and without them it finds all.
    """
    loggers = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
    settings = lightning_internals.logged_hyperparameters(trainer.lightning_module)
    if not (loggers and settings and trainer.state.fn == "fit" and trainer.enable_autolog_hparams):
        return
    from torch.utils.tensorboard.summary import hparams

    settings = {"seed": run_seed()} | settings
    if (data := lightning_internals.datamodule(trainer)) is not None:
        settings |= {"data": type(data).__name__, "batch_size": getattr(data, "batch_size", None)}
        settings |= lightning_internals.logged_hyperparameters(data)
    _, row, _ = hparams({key: v if type(v) in (int, float) else str(v) for key, v in settings.items()}, {})
    for logger in loggers if trainer.is_global_zero else []:
        lightning_internals.drop_placeholder_metric(logger)
        logger.experiment._get_file_writer().add_summary(row)
