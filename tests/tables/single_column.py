"""Reading single columns through a table, for the tests of each kind."""

import pandas as pd

import mtl_mwgrad as mw


def table_of(cells, **arguments):
    """`cells` as the input x, with all rows for training."""
    frame = pd.DataFrame({"x": cells, "y": range(len(cells))})
    return mw.TableDataModule(frame, {"y": "regression"}, val_fraction=0, test_fraction=0, **arguments)


def column_of(cells, **arguments):
    return table_of(cells, **arguments).schema.inputs[0]


def encoded(cells, **arguments):
    return table_of(cells, **arguments).dataset("all").inputs
