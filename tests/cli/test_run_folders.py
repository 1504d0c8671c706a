from pathlib import Path

import pandas as pd
import pytest

from mtl_mwgrad.cli.runs.differences import differences
from mtl_mwgrad.cli.runs.run_folders import last_run, new_folder, save_settings
from tests.helpers import PLANTS, checkpoint, mwgrad, newest_run, train


def spec(name, /, **arguments):
    return {"class_path": name, "init_args": arguments}


def table(**arguments):
    return {"data": spec("mtl_mwgrad.TableDataModule", path="t.csv", **arguments)}


def trunk(name="mtl_mwgrad.MLP", **arguments):
    return {"model": {"trunk": spec(name, **arguments)}}


def weighting(**options):
    return {"model": {"weighting": spec("mtl_mwgrad.TorchJD", name="FairGrad", options=options)}}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"model": {"priorities": {"a": 3}}}, {"model": {"priorities": {"b": 3}}}),
        ({"model": {"priorities": {"a": 3}}}, {"model": {"priorities": {"a": 3, "b": 3}}}),
        ({"model": {}}, {"model": {"priorities": {"a": 3}}}),
        (table(columns={"a": "text"}), table(columns={"b": "text"})),
        (table(positive={}), table(positive={"a": "yes"})),
        (table(), table(group_column="site")),
        (table(encoding="cp1250"), table(encoding="cp1252")),
        (trunk(), trunk(depth=7)),
        (trunk(None), trunk(None, depth=7)),
        (trunk(), trunk("mtl_mwgrad.LeNet")),
        (weighting(), weighting(alpha=2)),
        ({"data": spec("builtins.dict")}, {"data": spec("builtins.dict") | {"dict_kwargs": {"a": 1}}}),
    ],
)
def test_a_key_that_only_one_side_has_is_a_difference(first, second):
    assert list(differences(first, second))
    assert list(differences(second, first))


@pytest.mark.parametrize(
    ("then", "now"),
    [
        ({"model": {}}, {"model": {"priorities": None, "backbone_lr_factor": 1.0}}),
        (table(), table(max_tokens=256, log_targets=[], num_workers=3)),
        (
            {"model": {"optimizer": spec("torch.optim.AdamW")}},
            {"model": {"optimizer": spec("torch.optim.AdamW", betas=[0.9, 0.999])}},
        ),
        ({"model": {"trunk": {"unsaved": "<lambda>"}}}, trunk()),
    ],
)
def test_an_argument_that_a_release_added_has_its_default(then, now):
    assert list(differences(then, now)) == []


def test_the_last_run_is_one_that_began_from_the_same_checkpoint():
    def settings(origin):
        return {"model": {}, "seed_everything": 0, "init_from": origin} | table()

    def last(origin):
        return last_run(Path("runs"), lambda _: settings(origin))

    folders = {origin: new_folder(Path("runs"), "run") for origin in (None, "a.ckpt", "b.ckpt")}
    for origin, folder in folders.items():
        save_settings(folder, settings(origin))
    assert [last(None), last("./a.ckpt"), last("b.ckpt")] == list(folders.values())
    with pytest.raises(ValueError, match=r"init_from was .*, not .*c\.ckpt"):
        last("c.ckpt")
    (folders[None] / "config.yaml").unlink()
    assert last(None) in folders.values()


@pytest.mark.parametrize("val_size", [32, 0])
def test_test_figures_go_when_their_checkpoint_is_replaced(val_size):
    folder = train("--data.val_size", val_size, "--trainer.max_epochs", 1)
    assert (folder / "metrics.json").exists()
    train(
        "--data.val_size", val_size, "--ckpt_path", "last", "--trainer.max_epochs", 6, "--trainer.limit_test_batches", 0
    )
    assert not (folder / "metrics.json").exists()


def test_the_last_run_is_one_on_the_same_root_if_there_is_one():
    def settings(root):
        return {"model": {}, "seed_everything": 0, "data": spec("builtins.dict", root=root)}

    folders = {root: new_folder(Path("runs"), "run") for root in "ab"}
    for root, folder in folders.items():
        save_settings(folder, settings(root))
    assert {root: last_run(Path("runs"), lambda _, root=root: settings(root)) for root in folders} == folders
    assert last_run(Path("runs"), lambda _: settings("moved")) in folders.values()


@pytest.mark.parametrize("factor", [1, 3])
def test_the_best_state_on_a_table_gives_way_once_that_is_corrected(factor, capsys):
    command = ["train", "--data", "TableDataModule", "--data.path", "t.csv", "--data.targets", "{height: regression}"]
    command += ["--recipe", "smooth"]
    (rows := pd.read_csv(PLANTS)).to_csv("t.csv", index=False)
    mwgrad(*command, "--trainer.max_epochs", 1)
    rows.assign(height=rows.height * factor).to_csv("t.csv", index=False)
    mwgrad(*command, "--trainer.max_epochs", 2, "--ckpt_path", "last")
    assert ("has changed since the checkpoint" in capsys.readouterr().out) == (factor != 1)
    assert factor == 1 or checkpoint(newest_run(), "best")["global_step"] == 2


def test_a_run_that_named_no_encoding_takes_one_to_be_evaluated_and_resumed(capsys):
    """Earlier releases guessed it, and stored None."""
    command = ["train", "--data", "TableDataModule", "--data.path", "t.csv", "--data.targets", "{größe: regression}"]
    command += ["--recipe", "smooth"]
    rows = pd.read_csv(PLANTS).rename(columns={"height": "größe"})
    rows.to_csv("t.csv", index=False)
    mwgrad(*command, "--trainer.max_epochs", 1)
    folder = newest_run()
    rows.to_csv("t.csv", index=False, encoding="cp1252")
    evaluate = ["evaluate", "--ckpt_path", folder / "checkpoints" / "best.ckpt", "--output", "again.json"]
    with pytest.raises(SystemExit):
        mwgrad(*evaluate)
    assert "encoding" in capsys.readouterr().err
    mwgrad(*evaluate, "--data.encoding", 1252)
    assert Path("again.json").read_bytes() == (folder / "metrics.json").read_bytes()
    mwgrad(*command, "--trainer.max_epochs", 2, "--ckpt_path", "last", "--data.encoding", "cp1252")
    assert (newest_run(), checkpoint(folder)["global_step"]) == (folder, 2)
    mwgrad("train", "--ckpt_path", "last", "--trainer.max_epochs", 3)  # its config.yaml names the encoding now
    assert checkpoint(folder)["global_step"] == 3
