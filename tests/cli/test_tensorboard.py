"""What TensorBoard shows of the runs, as its own backend reads it from their files."""

import json

import pytest
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2, backend_context, get_experiment, list_session_groups
from tensorboard.summary.writer import event_file_writer

from tests.helpers import train


@pytest.fixture(autouse=True)
def _files_in_order(monkeypatch):
    """Event files of one process and one second are read in the order of a counter, in which 10 comes before 9."""
    monkeypatch.setattr(event_file_writer, "_global_uid", event_file_writer.AtomicCounter(100))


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


def test_the_hparams_tab_compares_a_run_with_one_that_was_resumed():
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


def test_a_resumed_run_drops_the_events_after_its_checkpoint():
    folder = train("--trainer.log_every_n_steps", 1, "--trainer.max_steps", 3)
    early = (last := folder / "checkpoints" / "last.ckpt").read_bytes()
    for _ in range(2):
        last.write_bytes(early)
        train("--trainer.log_every_n_steps", 1, "--trainer.max_steps", 6, "--ckpt_path", "last")
    assert [event.step for event in EventAccumulator(str(folder)).Reload().Scalars("train/loss")] == list(range(6))
