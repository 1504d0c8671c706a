"""Tables in many files and in pieces. The limits are lowered, so that 3,000 rows are a large table."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.scoring import conformal
from mtl_mwgrad.tables import encoder
from mtl_mwgrad.tables.reading import source
from mtl_mwgrad.tables.recipes import presets
from mtl_mwgrad.tables.splits import ruling
from tests.helpers import assert_same_state, checkpoint, flat, mwgrad, newest_run, quiet_trainer, saved
from tests.processes import on_ranks

TARGETS = {"y": "regression", "kind": "classification"}
PARTS = ("train", "val", "test")
RULES = [{}, {"group_column": "site"}, {"time_column": "day"}, {"split_column": "part"}]


@pytest.fixture(autouse=True)
def _low_limits(monkeypatch):
    for module, limits in {
        source: {"LARGE_ROWS": 1000, "PIECE_ROWS": 400},
        ruling: {"PROBES": 200},
        conformal: {"MOST_SCORES": 100},
    }.items():
        for name, value in limits.items():
            monkeypatch.setattr(module, name, value)


def rows(count=3000, start=0):
    """The column x tells the rows apart."""
    number = np.arange(start, start + count)
    frame = pd.DataFrame({"x": number + 0.5, "user_id": number * 7 % 90, "site": [f"s{n % 13}" for n in number]})
    frame["day"], frame["part"] = number // 10, np.array(PARTS)[(number % 13).clip(10) - 10]
    return frame.assign(y=np.sin(frame.user_id) + np.cos(number), kind=np.where(number % 3, "oak", "elm"))


def written(frame, folder="log", suffix="parquet", files=3):
    Path(folder).mkdir(exist_ok=True)
    for index, places in enumerate(np.array_split(np.arange(len(frame)), files)):
        getattr(frame.iloc[places], f"to_{suffix}")(f"{folder}/{index}.{suffix}", index=False)
    return folder


def opened(path, like=None, **arguments):
    data = mw.TableDataModule(path, TARGETS, **{"inputs": ["x", "user_id"], "batch_size": 256} | arguments)
    if like is not None:
        data.adopt(like.encoder, like.tasks, like.split_record)
    return data


def parts_of(data):
    return [set(data.dataset(part).inputs[:, 0].tolist()) for part in PARTS]


def tiny(data):
    return mw.TableRecipe(data, "smooth").model(num_particles=2)


class HuggingFaceLike:
    """It offers Arrow only through its formats."""

    def __init__(self, frame):
        self.table, self.num_rows = pa.Table.from_pandas(frame), len(frame)

    def with_format(self, name):
        return {"arrow": self.table}[name]


@pytest.mark.parametrize(
    "given",
    [
        written,
        lambda frame: written(frame, suffix="csv"),
        lambda frame: written(frame) + "/*.parquet",
        lambda frame: written(frame, suffix="csv", files=1) + "/0.csv",
        pa.Table.from_pandas,
        lambda frame: pa.Table.from_pandas(frame).to_reader(),
        HuggingFaceLike,
    ],
)
@pytest.mark.parametrize("count", [600, 3000])
def test_every_source_gives_the_same_rows_and_split(given, count):
    expected, data = opened(rows(count)), opened(given(rows(count)))
    assert data.dataset("all").inputs[:, 0].tolist() == rows(count).x.tolist()
    for part in PARTS:
        found, wanted = data.dataset(part), expected.dataset(part)
        assert_close((found.inputs, found.targets), (wanted.inputs, wanted.targets))


@pytest.mark.parametrize("spelling", ["%Y-%m-%d %H:%M:%S.%f", "%Y-%m-%dT%H:%M", "%d.%m.%Y", "%Y-%m-%d %H:%M+01:00"])
def test_pieces_read_numbers_and_dates_as_a_whole_table_does(spelling):
    frame = rows().assign(at=pd.date_range("2024-01-01", periods=3000, freq="97min").strftime(spelling))
    frame = frame.astype({"x": str})
    frame.loc[[5, 900], "at"], frame.loc[[7, 1500, 2900], "x"] = [None, "NA"], [None, "n/a", "1,250.5"]
    encoder = opened(written(frame, suffix="csv"), inputs=["x", "at"]).encoder
    assert_close(encoder.encode("log"), encoder.encode(encoder.schema.read_table("log")), equal_nan=True)


def test_the_keys_of_partitions_are_columns():
    rows().to_parquet("log", partition_cols=["site"])
    Path("log/_SUCCESS").touch()
    data = opened("log", inputs=["x", "site"])
    assert data.encoder.categorical == {"site": sorted(set(rows().site))}
    assert len(data.dataset("all")) == 3000


@pytest.mark.parametrize("rule", RULES)
def test_a_split_holds(rule):
    frame = rows().set_index("x", drop=False)
    train, val, test = (frame.loc[sorted(part)] for part in parts_of(opened(written(rows()), **rule)))
    assert len(train) + len(val) + len(test) == 3000
    assert [len(val) / 3000, len(test) / 3000] == pytest.approx([0.1, 0.2], abs=0.13 if rule else 0.001)
    if "group_column" in rule:
        assert sum(part.site.nunique() for part in (train, val, test)) == 13
    if "time_column" in rule:
        assert train.day.max() < val.day.min() <= val.day.max() < test.day.min()
    if "split_column" in rule:
        assert [set(part.part) for part in (train, val, test)] == [{name} for name in PARTS]


def test_copies_stay_together_unless_they_are_natural():
    train, val, test = parts_of(opened(pd.concat([rows(1500)] * 2)))
    assert not train & (test | val)
    few = opened(rows().assign(x=lambda frame: frame.x % 2, y=0.0 + np.arange(3000) % 2), inputs=["x"])
    assert [len(few.dataset(part)) for part in PARTS] == [2100, 300, 600]
    assert parts_of(few) == [{0.5, 1.5}] * 3


@pytest.mark.parametrize("first_rule", RULES[:3])
@pytest.mark.parametrize("then", [*RULES[:3], {"group_column": "day"}, {"split_seed": 1}, {"test_fraction": 0.5}])
@pytest.mark.parametrize(("first_count", "count"), [(3000, 3500), (3000, 800), (800, 3000)])
def test_a_trained_row_is_never_tested(first_rule, then, first_count, count):
    first = opened(rows(first_count), **first_rule)
    shuffled = rows(count).sample(frac=1, random_state=0)
    second = opened(shuffled, first, **then)
    split = parts_of(second)
    assert not parts_of(first)[0] & split[2]
    assert parts_of(opened(shuffled, second, **then)) == split


def test_a_grown_table_keeps_its_rows_parts_and_its_record(caplog):
    first = opened(rows())
    second = opened(rows(4000), first)
    assert all(then <= now for then, now in zip(parts_of(first), parts_of(second), strict=True))
    assert second.split_record == first.split_record
    assert "WARNING" not in caplog.text


def test_a_column_that_calls_trained_rows_a_test_is_not_followed(caplog):
    first = opened(rows(), split_column="part")
    assert parts_of(opened(rows(), first, split_column="part")) == parts_of(first)
    assert len(parts_of(opened(rows(4000), first, split_column="part"))[2]) == (rows(4000).part == "test").sum()
    assert "WARNING" not in caplog.text
    tested = parts_of(opened(rows().assign(part="test"), first, split_column="part"))[2]
    assert tested
    assert not tested & parts_of(first)[0]


@pytest.mark.parametrize("rule", RULES)
def test_scoring_all_rows_leaves_out_those_that_were_trained_on(rule):
    first = opened(rows(), **rule)
    for frame in (rows(), rows(3500)):
        scored = set(opened(frame, first, **rule).all_dataloader().dataset.inputs[:, 0].tolist())
        assert scored
        assert not scored & parts_of(first)[0]
    assert len(opened(rows(800, 5000), first, **rule).all_dataloader().dataset) == 800


def test_no_cutoff_or_probe_of_a_table_of_few_categories_is_a_rows_hash():
    data = opened(rows().assign(x=lambda frame: frame.x % 2), inputs=["x"])
    (made,) = data.split_record.rulings
    assert not set(made.cutoffs) & set(ruling.own_positions(made.rule, data._prepared().keys))
    assert made.probes is None
    assert (made.parts(data._prepared().keys) == data._prepared().parts).all()


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(("column", "cell"), [("x", "much"), ("y", "inf"), ("part", "tset"), ("site", None)])
def test_a_faulty_cell_is_named_with_its_file_and_row(suffix, column, cell):
    frame = rows().astype({column: str})
    frame.loc[2950, column] = cell
    row = 951 + (suffix == "csv")
    with pytest.raises(ValueError, match=f"2.{suffix}, row {row}, column '{column}'"):
        opened(written(frame, suffix=suffix), split_column="part", group_column="site").prepare_data()


def test_a_file_that_lacks_a_column_is_named():
    rows(10).drop(columns="y").to_parquet(written(rows()) + "/3.parquet")
    with pytest.raises(ValueError, match=r"3\.parquet lacks the column 'y'"):
        opened("log").prepare_data()


def test_what_is_rare_in_the_targets_is_not_lost_to_the_sample():
    frame = rows().assign(y=lambda frame: frame.y + 5)
    frame.loc[[1501, 1502, 2777], "kind"], frame.loc[1600:1610, "y"] = ["fir", "box", "yew"], -1.0
    tasks = opened(frame, val_fraction=0, test_fraction=0).tasks
    assert tasks["kind"].classes == ["box", "elm", "fir", "oak", "yew"]
    assert tasks["y"].mean == pytest.approx(frame.y.mean())


def test_a_warning_about_cells_stands_once(caplog):
    opened(rows(), inputs=["site"]).encoder.encode(rows().assign(site=["new", "s1", "s2"] * 1000))
    assert caplog.text.count("unseen") == caplog.text.count("1,000 in site") == 1


def test_the_checkpoint_does_not_grow_with_the_rows():
    def size(count):
        trainer, data = quiet_trainer(max_steps=1, val_check_interval=1), opened(rows(count))
        trainer.fit(tiny(data), data)
        return Path(saved(trainer)).stat().st_size

    assert size(8000) == pytest.approx(size(2000), abs=1000)


def test_the_batch_grows_with_the_rows(monkeypatch):
    data, sizes = opened(rows(100)), []
    for count in (10**4, 5 * 10**5, 7 * 10**6, 10**9):
        monkeypatch.setattr(data, "dataset", lambda _, count=count: range(count))
        sizes.append(presets.settings(data, presets.Picks("plain", []), None).batch_size)
    assert sizes == [128, 256, 4096, 8192]


def test_two_ranks_train_as_one():
    def trained(**arguments):
        data = opened("log", batch_size=256 // arguments.get("devices", 1))
        torch.manual_seed(0)
        quiet_trainer(max_steps=3, **arguments).fit(model := tiny(data), data)
        return flat(model)

    written(rows())
    assert_close(on_ranks(lambda: trained(devices=2, strategy="ddp"))[0], trained(), rtol=1e-3, atol=1e-3)


def train(*flags):
    data = ["--data", "TableDataModule", "--data.path", "log", "--data.targets", json.dumps(TARGETS)]
    small = ["--recipe", "smooth", "--model.num_particles", 2, "--model.trunk.feature_dim", 8]
    mwgrad("train", *data, *small, "--data.ignore", "[part]", "--model.lr_scheduler", "null", *flags)
    return newest_run()


def test_a_run_resumes_exactly():
    written(rows())
    at_once = checkpoint(train("--trainer.max_epochs", 2))
    first = train("--trainer.max_epochs", 1)
    mwgrad(
        "train", "--ckpt_path", first / "checkpoints/last.ckpt", "-c", first / "config.yaml", "--trainer.max_epochs", 2
    )
    assert_same_state(checkpoint(newest_run()), at_once)


def test_predictions_are_the_same_in_every_format():
    written(rows())
    path = train("--trainer.max_epochs", 1) / "checkpoints/best.ckpt"
    for suffix in ("csv", "json", "parquet", "npz"):
        mwgrad("predict", "log", "--ckpt_path", path, "--coverage", 0.9, "--keep", "site", "--output", f"p.{suffix}")
    csv, parquet, records = pd.read_csv("p.csv"), pd.read_parquet("p.parquet"), json.loads(Path("p.json").read_text())
    expected = mw.load(path).predict(rows())["y"].mean.numpy()
    for found in (csv.y_prediction, parquet.y_prediction, [each["tasks"]["y"]["prediction"] for each in records]):
        np.testing.assert_allclose(found, expected, atol=1e-5)
    np.testing.assert_allclose(np.load("p.npz")["y/prediction"], expected, atol=1e-5)
    assert list(csv) == list(parquet)
    assert csv.kind_set.fillna("").tolist() == list(map("|".join, parquet.kind_set))
    assert records[-1]["input"] == csv.iloc[-1, :3].to_dict() == {"file": "log/2.parquet", "row": 1000, "site": "s9"}

    with pytest.raises(SystemExit):
        mwgrad("predict", "log", "--ckpt_path", path, "--output", "log/0.parquet")
    rows(5).assign(x="much").to_parquet("log/3.parquet")
    with pytest.raises(SystemExit):
        mwgrad("predict", "log", "--ckpt_path", path, "--output", "p.csv")
    assert len(pd.read_csv("p.csv")) == len(pd.read_parquet("log/0.parquet")) * 3


def test_python_predicts_in_batches(monkeypatch):
    data = opened(rows(300))
    quiet_trainer().fit(model := tiny(data), data)
    at_once, sizes = (model.predict(rows(250)), model.intervals(rows(250))), []
    monkeypatch.setattr(encoder, "BATCH_SIZE", 100)
    model.ensemble.encoder.register_forward_hook(lambda _, inputs, __: sizes.append(len(inputs[0])))
    assert_close((model.predict(rows(250)), model.intervals(rows(250))), at_once, equal_nan=True)
    assert sizes == [100, 100, 50] * 2
