from types import SimpleNamespace

from mtl_mwgrad.training.callbacks import progress
from tests.helpers import loader, quiet_trainer, tiny_data, tiny_model


def test_plain_lines_say_how_much_is_left(monkeypatch, capsys):
    bar = progress.make_progress_bar()
    trainer = quiet_trainer(max_epochs=2, enable_progress_bar=True, callbacks=[bar])
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: 60.0 * trainer.global_step))
    trainer.fit(tiny_model(), loader(*tiny_data()))
    assert "Epoch 0, step 2 of 8 (25%), about 6 min left: " in capsys.readouterr().out


def test_a_run_of_unknown_length_promises_nothing(capsys):
    trainer = quiet_trainer(enable_progress_bar=True, callbacks=[progress.make_progress_bar()])
    trainer.fit(tiny_model(), (tiny_data(8) for _ in range(2)))
    assert "Epoch 0, step 1: " in capsys.readouterr().out
