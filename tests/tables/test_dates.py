"""Dates, times of day and durations."""

from datetime import date, time, timedelta

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.tables.schema import Schema
from tests.tables.single_column import column_of, encoded, table_of

DAYS = pd.Series(pd.to_datetime(["1989-03-16", "2015-04-04", "2015-12-01"]))
MOMENTS = DAYS + pd.to_timedelta(["00:05:00", "12:00:00", "18:30:00"])


def times_of(cells, **arguments):
    micros = column_of(cells, **arguments).times(Schema().read_table({"x": cells}))
    return list(pd.to_datetime(micros.astype("int64"), unit="us"))


@pytest.mark.parametrize(
    "cells",
    [
        *(
            DAYS.dt.strftime(form)
            for form in "%Y-%m-%d|%Y/%m/%d|%d/%m/%Y|%m/%d/%Y|%d.%m.%Y|%d-%m-%y|%m/%d/%y|%y-%m-%d|%d.%m.%y".split("|")  # noqa: SIM905
        ),
        ["16MAR89", "04APR15", "01DEC15"],
        ["March 16th, 1989", "April 4th, 2015", "Dec. 1st 2015"],
        ["Thu, 16 Mar 1989", "4th of April 2015", "2015-Dec-01"],
        ["3/16/1989", "4/4/2015", "12/1/2015"],
        DAYS,
        DAYS.dt.date,
        DAYS.dt.to_period("D"),
        DAYS.astype("timestamp[s][pyarrow]"),
        DAYS.dt.date.astype("date32[pyarrow]"),
    ],
)
def test_the_spellings_of_a_date(cells):
    assert times_of(cells) == list(DAYS)


@pytest.mark.parametrize(
    "cells",
    [
        *(
            MOMENTS.dt.strftime(form)
            for form in ("%Y-%m-%dT%H:%M:%S.%fZ", "%m/%d/%Y %I:%M %p", "%d.%m.%Y, %H.%M.%S", "%d%b%y:%H:%M:%S")
        ),
        ["1989-03-16T01:05+01:00", "2015-04-04 06:30:00 -0530", "Tue, 01 Dec 2015 18:30:00 GMT"],
        MOMENTS.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"),
    ],
)
def test_the_spellings_of_a_date_with_its_time(cells):
    assert times_of(cells) == list(MOMENTS)


@pytest.mark.parametrize(
    "cells",
    [
        ["2015-01", "2015-04"],
        ["Jan 2015", "4/2015"],
        ["2015Q1", "Q2 2015"],
        pd.period_range("2015", periods=2, freq="Q"),
    ],
)
def test_a_month_or_a_quarter_is_its_first_day(cells):
    assert times_of(cells) == [pd.Timestamp("2015-01-01"), pd.Timestamp("2015-04-01")]


@pytest.mark.parametrize(
    "cells",
    [["00.00.00", "6.00.00", "18.30.00"], ["12 AM", "6:00am", "6:30 PM"], [time(0), time(6), time(18, 30)]],
)
def test_the_spellings_of_a_time_of_day(cells):
    assert [moment.time() for moment in times_of(cells)] == [time(0), time(6), time(18, 30)]
    assert_close(encoded(cells), encoded(["0:00", "06:00", "18:30"]))


@pytest.mark.parametrize(
    "cells",
    [["1.2.10", "1.3.11"], ["2010-11", "2011-12", "2012-13", "2013-14", "2009-10"], ["May", "June"], ["1-2", "3-4"]],
)
def test_what_only_resembles_a_date(cells):
    assert column_of(cells).kind == "category"


def test_an_open_order_is_asked_for_and_then_kept():
    cells = ["01/01/2024", "01/02/2024", "01/03/2024"]
    with pytest.raises(ValueError, match=r"row 2.*the day or the month.*date:dmy"):
        column_of(cells)
    assert times_of(cells, columns={"x": "date:dmy"})[1] == pd.Timestamp("2024-02-01")
    assert times_of(cells, columns={"x": "date:mdy"})[1] == pd.Timestamp("2024-01-02")
    assert times_of([cell.replace("/", ".") for cell in cells])[1] == pd.Timestamp("2024-02-01")
    encoder = table_of(["01/01/2024", "31/12/2024"]).encoder
    assert_close(encoder.encode({"x": "01/02/2024"}), encoder.encode({"x": date(2024, 2, 1)}))
    with pytest.raises(ValueError, match=r"row 1.*day first"):
        encoder.encode({"x": "12/31/2024"})
    with pytest.raises(ValueError, match="Write dates as 2024-01-31"):
        table_of(DAYS).encoder.encode({"x": "01/02/2024"})


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["13/01/2024", "14/01/2024", "01/15/2024"], "row 3.*day first"),
        (["13/01/2024", "01/15/2024"], "row 1.*`columns`"),
        (["24-03-15", "24-03-28", "24-04-02"], "the day or the year"),
        (["2024-01-31", "2024-02-28", "2024-02-30"], "row 3.*not a date"),
        (["2024-01-31", "2024-02-28", "soon"], "row 3.*`missing_values`"),
        (["2024-01-31", "2024-02-28", "12:00"], "row 3.*not a date"),
        (["1h 30m", "2h", "long"], "row 3.*not a duration"),
        (["1h 30m", "2h", "90"], "row 3.*not a duration"),
        (["1:02:03", "45:10"], "row 2.*minutes and seconds"),
        (["1,250 s", "2 min"], "row 1.*thousands mark"),
    ],
)
def test_a_time_in_doubt_is_refused_with_the_row(cells, message):
    with pytest.raises(ValueError, match=message):
        column_of(cells)


def test_two_digit_years_stay_together():
    births = ["16MAR39", "21JAN56", "18NOV86"]
    assert [moment.year for moment in times_of(births)] == [1939, 1956, 1986]
    encoder = table_of(births).encoder
    assert_close(encoder.encode({"x": "01JAN45"}), encoder.encode({"x": "1945-01-01"}))


@pytest.mark.parametrize("cells", [[19890316, 20150404, 20151201], [32583.0, 42098.0, 42339.0]])
def test_numbers_are_dates_if_the_user_or_the_name_says_so(cells):
    assert times_of(cells, columns={"x": "date"}) == list(DAYS)
    frame = pd.DataFrame({"order_date": cells, "updates": cells, "date": [1, 2, 3], "y": [1, 2, 3]})
    inputs = mw.TableDataModule(frame, {"y": "regression"}, val_fraction=0, test_fraction=0).schema.inputs
    assert [column.kind for column in inputs] == ["date", "number", "number"]


def test_a_duration_can_be_a_target():
    frame = pd.DataFrame({"x": [1, 2], "y": ["1 day 12:00:00", "6h"]})
    data = mw.TableDataModule(frame, {"y": "regression"}, val_fraction=0, test_fraction=0)
    assert data.dataset("all").targets["y"].tolist() == [1.5, 0.25]


def test_the_clock_is_local_and_a_new_zone_is_converted():
    local = pd.Series(pd.date_range("2024-03-28", periods=9, freq="17h", tz="Europe/Paris"))
    assert_close(encoded(local), encoded(local.dt.tz_localize(None)))
    encoder = table_of(local).encoder
    assert_close(encoder.encode({"x": "2024-04-01T10:00Z"}), encoder.encode({"x": "2024-04-01T11:00+01:00"}))


def test_rows_a_microsecond_apart_are_different_rows():
    cells = ["2024-01-31 12:00:00.000001", "2024-01-31 12:00:00.000002"]
    assert len(set(column_of(cells).row_keys(Schema().read_table({"x": cells})))) == 2


@pytest.mark.parametrize(
    ("step", "count", "cycles"),
    [("h", 30, ()), ("h", 60, ("day",)), ("D", 400, ("week",)), ("7D", 120, ("year",)), ("YS", 9, ())],
)
def test_only_cycles_that_training_repeats_are_features(step, count, cycles):
    assert column_of(pd.date_range("2020", periods=count, freq=step)).cycles == cycles


def test_a_later_date_keeps_its_weekday_and_the_last_trend():
    encoder = table_of(pd.date_range("2024-01-01", "2024-01-29")).encoder
    last, monday, tuesday = encoder.encode({"x": ["2024-01-29", "2024-12-30", "2024-12-31"]})
    assert_close(monday, last)
    assert tuesday[0] == last[0] == 28
    assert not torch.allclose(tuesday, last)


def test_a_date_that_splits_the_rows_has_its_cycles_and_no_trend():
    frame = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=50), "y": np.arange(50) % 7})
    days = {"day": ["2024-01-01", "2024-01-22", "2024-01-23"]}
    monday, later_monday, tuesday = mw.TableDataModule(frame, {"y": "regression"}, time_column="day").encoder.encode(
        days
    )
    assert_close(monday, later_monday)
    assert not torch.allclose(monday, tuesday)
    assert mw.TableDataModule(frame, {"y": "regression"}).schema.inputs[0].has_trend


def test_a_time_column_need_not_be_an_input():
    days = pd.date_range("2024-01-20", periods=20).strftime("%d/%m/%Y")
    frame = pd.DataFrame({"day": days, "x": np.arange(20.0), "y": np.arange(20.0) % 3}).sample(frac=1, random_state=0)
    data = mw.TableDataModule(frame, {"y": "regression"}, ignore=["day"], time_column="day")
    assert sorted(data.dataset("test").inputs.flatten().tolist()) == [16, 17, 18, 19]


@pytest.mark.parametrize(
    "cells",
    [
        pd.to_timedelta([76, 1.5, -1], unit="h"),
        pd.Series([timedelta(hours=hours) for hours in (76, 1.5, -1)], dtype=object),
        ["3 days 04:00:00", "0 days 01:30:00", "-1 days +23:00:00"],
        ["3 days, 4:00:00", "1:30:00", "-1 day, 23:00:00"],
        ["3d 4h", "1h 30m", "-60m"],
        ["76 hours", "1,5 h", "-3600 sec"],
        ["P3DT4H", "PT1H30M", "-PT1H"],
        ["76:00", "1:30", "-1:00"],
    ],
)
def test_the_spellings_of_a_duration(cells):
    assert column_of(cells).kind == "duration"
    assert_close(encoded(cells).flatten() * 24, torch.tensor([76, 1.5, -1]))


def test_a_duration_in_one_unit_is_counted_in_it():
    encoder = table_of(["30 min", "1,200.0 min"]).encoder
    for later in (90, "90", "90 minutes", "1.5 h", "1h 30m", pd.Timedelta(minutes=90)):
        assert encoder.encode({"x": later}).item() == 90


def test_every_file_format_gives_the_same_tensors():
    frame = pd.DataFrame(
        {"day": DAYS, "moment": MOMENTS, "clock": MOMENTS.dt.time, "stay": MOMENTS - DAYS, "y": [1, 2, 3]}
    )
    frame.loc[3] = [pd.NaT, pd.NaT, None, pd.NaT, 4]
    frame.to_csv("t.csv", index=False)
    frame.to_parquet("t.parquet")
    frame.to_excel("t.xlsx", index=False)
    first, *others = (
        mw.TableDataModule(source, {"y": "regression"}, val_fraction=0, test_fraction=0)
        for source in (frame, "t.csv", "t.parquet", "t.xlsx")
    )
    assert first.dataset("all").inputs[3].isnan().all()
    for other in others:
        assert_close(other.dataset("all").inputs, first.dataset("all").inputs, equal_nan=True)
