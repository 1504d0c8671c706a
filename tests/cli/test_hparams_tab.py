"""TensorBoard's HParams tab, as the plugin's own backend fills it from the runs' files."""

import json

import pytest
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2, backend_context, get_experiment, list_session_groups

from tests.helpers import loader, quiet_trainer, tiny_data, tiny_model, train


def tab(folder):
    """Per run, the values in its columns."""
    events = EventMultiplexer(tensor_size_guidance={"scalars": 1000}).AddRunsFromDirectory(folder).Reload()
    backend = (
        RequestContext(),
        backend_context.Context(TBContext(data_provider=MultiplexerDataProvider(events, folder))),
    )
    columns = get_experiment.Handler(*backend, "", api_pb2.GetExperimentRequest()).run().hparam_infos
    request = api_pb2.ListSessionGroupsRequest(allowed_statuses=api_pb2.Status.values(), slice_size=10)
    return {
        row.name: {
            column.name: getattr(value := row.hparams[column.name], value.WhichOneof("kind"))
            for column in columns
            if column.name in row.hparams
        }
        | {figure.name.tag: figure.value for figure in row.metric_values}
        for row in list_session_groups.Handler(*backend, "", request).run().session_groups
    }


def test_it_compares_a_run_with_one_that_was_resumed():
    first = train()
    flags = ["--model.estimator", "SVGD", "--model.weighting", "Fixed", "--model.weighting.weights", "[0.3, 0.7]"]
    second = train(*flags, "--seed_everything", 4, "--trainer.max_epochs", 1)
    early = (last := second / "checkpoints" / "last.ckpt").read_bytes()
    train("--config", second / "config.yaml", "--ckpt_path", last, "--trainer.max_epochs", 3)
    last.write_bytes(early)  # the figures of the third epoch are now from a future that is abandoned
    train("--config", second / "config.yaml", "--ckpt_path", last, "--trainer.max_epochs", 2)
    rows = tab("runs")
    assert len(rows) == 2
    for folder, settings in (
        (first, {"estimator": "Blob", "seed": 0, "batch_size": 16, "data": "MultiFashionSample"}),
        (second, {"estimator": "SVGD", "seed": 4, "weighting.weights": "[0.3, 0.7]"}),
    ):
        row = rows[f"quickstart/{folder.name}"]
        assert settings.items() <= row.items()
        for task, figures in json.loads((folder / "validation.json").read_text())["tasks"].items():
            assert row[f"val/{task}/loss"] == pytest.approx(figures["loss"])


@pytest.mark.parametrize("has_placeholder", [True, False])
def test_it_compares_fits_in_python(has_placeholder):
    scores = {}
    for temperature in 0.1, 0.2:
        trainer = quiet_trainer(max_epochs=2, logger=TensorBoardLogger("logs", default_hp_metric=has_placeholder))
        trainer.fit(tiny_model(temperature=temperature), loader(*tiny_data()), loader(*tiny_data(9)))
        scores[temperature] = float(trainer.callback_metrics["val/score"])
    assert {row["temperature"]: row["val/score"] for row in tab("logs").values()} == pytest.approx(scores)
