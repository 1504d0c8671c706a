import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import mtl_mwgrad as mw
from mtl_mwgrad.checkpoints import checkpoint_format
from tests.checkpoints import stored_runs
from tests.helpers import FIXTURES, ROOT, mwgrad

SPLITS = ("train", "val", "test")


def parts(table, targets, **arguments):
    """The table's rows in each split."""
    module = mw.TableDataModule(table.assign(row=range(len(table))), targets, inputs=["row"], **arguments)
    return [table.iloc[module.dataset(split).inputs.flatten().long().numpy()] for split in SPLITS]


@pytest.mark.parametrize("seed", range(4))
def test_each_part_gets_its_share_of_a_class(seed):
    table = pd.DataFrame({"y": ["once"] + ["rare"] * 3 + ["some"] * 50 + ["most"] * 246})
    counts = [part.y.value_counts().to_dict() for part in parts(table, {"y": "classification"}, split_seed=seed)]
    assert counts == [
        {"once": 1, "rare": 1, "some": 35, "most": 173},
        {"rare": 1, "some": 5, "most": 24},
        {"rare": 1, "some": 10, "most": 49},
    ]


def test_rare_classes_of_many_targets_with_gaps():
    random = np.random.default_rng(0)
    column = [1] * 4 + [0] * 96 + [np.nan] * 500
    table = pd.DataFrame({f"y{index}": random.permutation(column) for index in range(100)})
    split = parts(table, {"y*": "binary"})
    assert min(part.sum().min() for part in split) == 1
    assert [len(part) for part in split] == pytest.approx([420, 60, 120], abs=35)  # the rare rows take room
    assert parts(table, {"y*": "binary"}, val_fraction=0.3)[2].index.equals(split[2].index)


@pytest.mark.parametrize("stratify", [True, False])
def test_a_group_stays_on_one_side(stratify):
    patients = np.random.default_rng(0).integers(60, size=400)
    table = pd.DataFrame({"patient": patients, "y": patients < 3})
    split = parts(table, {"y": "binary"}, group_column="patient", stratify=stratify)
    assert sum(part.patient.nunique() for part in split) == table.patient.nunique()
    assert [len(part) for part in split] == pytest.approx([280, 40, 80], abs=8)
    assert not stratify or all(part.y.any() for part in split)


@pytest.mark.parametrize(
    ("sites", "arguments", "message"),
    [
        ("ab", {}, "2 groups.*val split"),
        (["a", None], {}, "row 2, column 'site'.*no group"),
        ("ab", {"split_column": "part"}, "row 11, column 'part'.*its group"),
    ],
)
def test_groups_that_cannot_be_kept(sites, arguments, message):
    table = pd.DataFrame({"site": list(sites) * 10, "y": 1.0, "part": ["train"] * 10 + ["test"] * 10})
    with pytest.raises(ValueError, match=message):
        parts(table, {"y": "regression"}, group_column="site", **arguments)


def test_groups_that_differ_only_in_letter_case_are_split_as_any_others():
    table = pd.DataFrame({"y": 1.0, "site": list("aAbBcCdDeE") * 3})
    split = parts(table, {"y": "regression"}, group_column="site")
    assert [part.site.nunique() for part in split] == [7, 1, 2]


def test_a_released_run_keeps_its_split():
    folder = ROOT / "tests/fixtures/format_1/table"
    state = torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["TableDataModule"]
    targets = {"height": "regression", "habit": "classification", "flowers": "binary"}
    plain, restored, new = (mw.TableDataModule(folder / "plants.csv", targets, stratify=s) for s in (False, True, True))
    assert plain.encoder.numeric == state["inputs"]["numeric"]
    restored.continue_from(checkpoint_format.read(folder / "checkpoints/last.ckpt"))
    heights = [module.dataset("test").targets["height"].tolist() for module in (plain, restored, new)]
    assert heights[0] == heights[1] != heights[2]
    plain.adopt(new.encoder, new.tasks, new.split_record)
    assert plain.dataset("test").targets["height"].tolist() == heights[2]


@pytest.mark.parametrize("run", ["format_2/sales", "format_3/sales"])
def test_an_old_run_takes_an_encoding_and_keeps_its_split(run):
    def figures(*flags):
        path = FIXTURES / run / "checkpoints/last.ckpt"
        mwgrad("evaluate", "--ckpt_path", path, "--output", "figures.json", *flags)
        return json.loads(Path("figures.json").read_text())

    stored_runs.write_sales()
    text = Path("sales.csv").read_text("utf-8")
    fewer = ["--data.path", "fewer.csv", "--split", "all"]
    Path("fewer.csv").write_text(text[: text.rstrip().rindex("\n") + 1], "utf-8")
    expected = [figures(), figures(*fewer)]
    for path in map(Path, ["sales.csv", "fewer.csv"]):
        path.write_text(path.read_text("utf-8"), "utf-16")
    assert [figures("--data.encoding", "utf-16"), figures(*fewer, "--data.encoding", "utf-16")] == expected
