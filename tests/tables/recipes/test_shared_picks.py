import numpy as np
import pandas as pd
import pytest

import mtl_mwgrad as mw
from mtl_mwgrad.tables.recipes.shared_picks import variable_for


def asked(frame):
    return variable_for(mw.TableDataModule(frame, {"y": "regression"}, split_column="split", weight_column="w"), "auto")


@pytest.mark.parametrize("rows", [[0, 1], [40, 41]], ids=["train", "val"])
@pytest.mark.parametrize("column", ["x", "y", "w"])
def test_picks_are_not_taken_over_for_a_table_with_other_values(column, rows):
    frame = pd.DataFrame(np.random.default_rng(0).random((50, 3)), columns=["x", "y", "w"])
    frame["split"] = ["train"] * 40 + ["val"] * 10
    swapped = frame.copy()
    swapped.loc[rows, column] = frame.loc[rows[::-1], column].to_numpy()
    assert asked(frame) == asked(frame.copy()) != asked(swapped)
