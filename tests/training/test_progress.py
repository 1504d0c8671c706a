import itertools
from types import SimpleNamespace

import pytest

from mtl_mwgrad import progress
from mtl_mwgrad.training.callbacks.progress import ProgressBar
from tests.helpers import loader, quiet_trainer, tiny_data, tiny_model


def written_by_a_fit(capsys, data):
    trainer = quiet_trainer(max_epochs=3, enable_progress_bar=True, callbacks=[ProgressBar()])
    trainer.fit(tiny_model(), data, loader(*tiny_data()))
    return capsys.readouterr().out


@pytest.fixture
def still_clock(monkeypatch):
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: 1.0))


def test_a_log_file_gets_only_a_first_and_a_last_line_from_a_short_run(still_clock, capsys):
    written = written_by_a_fit(capsys, loader(*tiny_data()))
    first, last = written.splitlines()
    assert first.startswith("Epoch 0: 100%")
    assert last.startswith("Epoch 2: 100%")
    assert "a/acc=" in last
    assert "\r" not in written


def test_a_log_file_shows_that_a_long_run_is_alive(monkeypatch, capsys):
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=itertools.count(step=60).__next__))
    lines = written_by_a_fit(capsys, loader(*tiny_data())).splitlines()
    assert {line.partition(":")[0] for line in lines} == {"Epoch 0", "Epoch 1", "Epoch 2"}


def test_a_run_of_unknown_length_counts_its_batches(still_clock, capsys):
    assert written_by_a_fit(capsys, (tiny_data(8) for _ in range(12))).startswith("Epoch 0: : 10it")


def test_a_terminal_gets_a_bar_for_each_pass(monkeypatch, capsys):
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    written = written_by_a_fit(capsys, loader(*tiny_data()))
    assert "\rEpoch 2: 100%" in written
    assert "\rValidation" in written


def test_a_quick_loop_shows_nothing(capsys):
    assert list(progress.with_progress(range(3), "Counting")) == [0, 1, 2]
    assert capsys.readouterr().err == ""
