"""What a validation within a fit hands to the loggers and the callbacks."""

import pandas as pd
import pytest
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.loggers import CSVLogger

import mtl_mwgrad as mw
from tests.helpers import loader, quiet_trainer, tiny_data, tiny_model


def test_each_validation_is_one_row_of_the_log_and_a_sanity_check_is_none():
    losses = []
    rows_on_disk = []

    def note(trainer, _):
        losses.append(trainer.callback_metrics["val/loss"].item())
        if not trainer.sanity_checking:
            rows_on_disk.append(pd.read_csv("metrics.csv").dropna(subset="val/loss"))

    model = tiny_model()
    logger = CSVLogger(".", name="", version="")
    callback = LambdaCallback(on_validation_end=note)
    trainer = quiet_trainer(max_epochs=2, num_sanity_val_steps=1, logger=logger, callbacks=callback)
    trainer.fit(model, loader(*tiny_data(16)), loader(*tiny_data(8)))
    rows = rows_on_disk[-1]
    assert rows[["epoch", "step"]].values.tolist() == [[0, 1], [1, 3]]
    assert rows["val/loss"].tolist() == pytest.approx(losses[1:])
    assert rows["val/a/nll"].iloc[-1] == pytest.approx(model.report["tasks"]["a"]["nll"])


def test_a_pass_that_scores_no_batch_logs_nothing():
    class OwnValidation(mw.MWGraDModule):
        def validation_step(self, batch, batch_idx):
            self.log("val/loss", 7.0, batch_size=1)

    trainer = quiet_trainer()
    trainer.fit(tiny_model(cls=OwnValidation), loader(*tiny_data(8)), loader(*tiny_data(8)))
    logged = {key: value.item() for key, value in trainer.callback_metrics.items() if key.startswith("val/")}
    assert logged == {"val/loss": 7}
