"""What earlier releases stored keeps loading."""

import json
import shutil
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.checkpoints import stored_runs
from tests.helpers import FIXTURES, PLANTS, checkpoint, mwgrad, quiet_trainer

FORMAT_1 = FIXTURES / "format_1"


def assert_has_figures(now, path, tolerance=1e-4):
    """Later releases add figures."""
    then = json.loads(path.read_text())
    stored = {name: {key: now["tasks"][name][key] for key in own} for name, own in then["tasks"].items()}
    assert_close([stored, now["weights"]], [then["tasks"], then["weights"]], rtol=tolerance, atol=tolerance)


@pytest.fixture(autouse=True)
def _as_the_stored_runs_were_continued(request, monkeypatch):
    """Up to format 4, they took the norms at the parameters without smoothing."""
    if "format_5" not in request.node.name:
        monkeypatch.setattr("mtl_mwgrad.step.comparison.SMOOTHING_UPDATES", 1)


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MWGRAD_CACHE", str(tmp_path / "cache"))


@pytest.mark.parametrize(
    "run", ["format_1/images", "format_1/table", "format_1/mlp", "format_2/table", "format_4/overlays"]
)
def test_a_stored_checkpoint_gives_its_figures(run):
    data = [] if run.endswith(("images", "overlays")) else ["--data.path", PLANTS]
    mwgrad("evaluate", "--ckpt_path", FIXTURES / run / "checkpoints" / "last.ckpt", "--output", "now.json", *data)
    assert f"format_{checkpoint(FIXTURES / run)['format_version']}" in run
    assert_has_figures(json.loads(Path("now.json").read_text()), FIXTURES / run / "metrics.json")


@pytest.mark.parametrize("run", ["format_1/mlp", "format_2/table", "format_4/overlays"])
def test_a_stored_run_goes_on_as_its_release_would_have(run):
    """Format 1 kept each particle's and task's parameters apart, and so did its optimiser."""
    shutil.copy(PLANTS, ".")
    shutil.copytree(FIXTURES / run, "runs/old/version_0")
    mwgrad("train", "--ckpt_path", "last", "--trainer.max_epochs", 3)
    now = json.loads(Path("runs/old/version_0/metrics.json").read_text())
    assert_has_figures(now, FIXTURES / run / "metrics_after_3_epochs.json")


def test_an_old_command_resumes_its_run_without_the_new_defaults():
    shutil.copy(PLANTS, ".")
    shutil.copytree(FORMAT_1 / "mlp", "runs/old/version_0")
    targets = "{height: regression, habit: classification, light: regression, flowers: binary}"
    flags = ["--data", "TableDataModule", "--data.path", "plants.csv", "--data.targets", targets]
    flags += ["--model.trunk.feature_dim", 16, "--model.trunk.depth", 2, "--model.num_particles", 2]
    flags += ["--model.update_weights_every", 2, "--model.normalize_gradients", "true"]
    flags += ["--model.optimizer", "Muon", "--model.optimizer.lr", 0.01, "--trainer.max_epochs", 3]
    Path("old.yaml").write_text("seed_everything: 0")
    mwgrad("train", "--config", "old.yaml", *flags, "--ckpt_path", "last")
    now = json.loads(Path("runs/old/version_0/metrics.json").read_text())
    assert_has_figures(now, FORMAT_1 / "mlp" / "metrics_after_3_epochs.json")


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
@pytest.mark.parametrize("way", ["load", "ckpt_path", "state dict"])
def test_in_python_an_old_model_keeps_its_split(way):
    run = FORMAT_1 / "mlp"
    path, targets = run / "checkpoints" / "last.ckpt", checkpoint(run)["recipe"]["data"]["init_args"]["targets"]
    data = mw.TableDataModule(PLANTS, targets)
    model = mw.MWGraDModule(
        partial(mw.MLP, **data.encoder.trunk_arguments, feature_dim=16, depth=2), data.tasks, num_particles=2
    )
    if way == "state dict":
        model.load_state_dict(checkpoint(run)["state_dict"])
    model = mw.load(path) if way == "load" else model
    quiet_trainer().test(model, data, ckpt_path=path if way == "ckpt_path" else None, verbose=False)
    assert_has_figures(model.report, run / "metrics.json")


def test_a_run_of_format_1_resumes():
    run = FORMAT_1 / "images"
    mwgrad("train", "-c", run / "config.yaml", "--ckpt_path", run / "checkpoints/last.ckpt", "--trainer.max_epochs", 3)
    assert checkpoint("runs/config/version_0")["global_step"] == 18


STORED = [
    "format_1/photos",
    "format_2/photos",
    "format_2/sales",
    "format_3/sales",
    "format_3/log",
    "format_4/large_log",
    "format_4/reviews",
    "format_4/adapters",
    "format_4/album",
    "format_5/log",
    "format_5/photos",
]


def laid_out(run):
    """The run and its data in the working folder. Returns its checkpoint."""
    getattr(stored_runs, f"write_{Path(run).name}")()
    shutil.copytree(FIXTURES / run, "runs/run/version_0")
    return "runs/run/version_0/checkpoints/last.ckpt"


@pytest.mark.parametrize("run", STORED)
def test_a_stored_run_evaluates_predicts_and_resumes(run):
    path, name = laid_out(run), Path(run).name
    mwgrad("evaluate", "--ckpt_path", path, "--output", "now.json")
    assert_has_figures(json.loads(Path("now.json").read_text()), FIXTURES / run / "metrics.json")

    pd.read_csv(f"{name}.csv").head(4).to_csv("few.csv", index=False)
    coverage = [] if "format_1" in run else ["--coverage", 0.7]
    mwgrad("predict", "--ckpt_path", path, "few.csv", "--output", "now.csv", *coverage)
    then = pd.read_csv(FIXTURES / run / "predictions.csv")
    pd.testing.assert_frame_equal(pd.read_csv("now.csv")[then.columns], then, rtol=1e-4, atol=1e-5)

    # Format 4 drew other folds for the effects of ids, so there today's continuation is only close to its own.
    tolerance = 5e-3 if run == "format_4/large_log" else 1e-4
    # In two goes, of which the second starts from today's format.
    for flags in (["--trainer.max_epochs", 3], []):
        mwgrad("train", "--ckpt_path", "last", *flags)
        now = json.loads(Path("runs/run/version_0/metrics.json").read_text())
        assert_has_figures(now, FIXTURES / run / "metrics_after_3_epochs.json", tolerance)


def test_a_stored_run_drops_its_best_score_on_a_corrected_file(capsys):
    path = laid_out("format_3/log")
    stored = checkpoint("runs/run/version_0")
    stored["callbacks"]["RunCheckpoints"]["data_crc"] = 1  # as format 4 holds it
    torch.save(stored, path)
    mwgrad("train", "--ckpt_path", "last", "--trainer.max_epochs", 3)
    assert "has changed since the checkpoint" in capsys.readouterr().out
    for name in ("best", "last"):
        stored = checkpoint("runs/run/version_0", name)
        assert "data_crc" not in stored["callbacks"]["RunCheckpoints"]
        assert mw.load(f"runs/run/version_0/checkpoints/{name}.ckpt").split_record.unconverted is None


@pytest.mark.parametrize("run", ["format_2/sales", "format_4/overlays"])
def test_the_command_of_a_stored_run_resumes_it(run):
    laid_out(run)
    mwgrad("train", *stored_runs.COMMANDS[Path(run).name], "--ckpt_path", "last", "--trainer.max_epochs", 3)
    now = json.loads(Path("runs/run/version_0/metrics.json").read_text())
    assert_has_figures(now, FIXTURES / run / "metrics_after_3_epochs.json")


def test_a_model_without_a_record_of_its_rows_never_tests_on_them_silently(capsys, caplog):
    path = laid_out("format_2/sales")
    model = mw.load(path)
    targets = {column.name: column.kind for column in model.schema.targets}

    def rows(file, split, **arguments):
        data = mw.TableDataModule(file, targets, **arguments)
        data.adopt(model.ensemble.encoder, model.tasks, model.split_record)
        return set(data.dataset(split).inputs[:, 0].tolist())  # their ids

    assert rows("sales.csv", "test", split_seed=1) - {*range(20)} <= rows("sales.csv", "test")  # the first 20 repeat
    assert "no full record" not in caplog.text
    pd.read_csv("sales.csv")[5:].to_csv("fewer.csv", index=False)
    quiet_trainer().fit(model, mw.TableDataModule("fewer.csv", targets))
    caplog.clear()
    rows("sales.csv", "test")
    assert "no full record" in caplog.text
    with pytest.raises(SystemExit):
        mwgrad("evaluate", "--ckpt_path", path, "--data.path", "fewer.csv")
    assert "--split all" in capsys.readouterr().err

    counts = []
    for file in ("sales.csv", "fewer.csv"):  # the second is held against the first, which is still in its place
        mwgrad("evaluate", "--ckpt_path", path, "--data.path", file, "--split", "all", "--output", "all.json")
        counts.append(json.loads(Path("all.json").read_text())["examples"])
    assert 0 < counts[1] <= counts[0] < 0.35 * len(pd.read_csv("sales.csv"))
