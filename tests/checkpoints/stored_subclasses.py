"""The models in `tests/fixtures/format_4/subclasses.gz`, whose parts derive from this package's or hold them.

To store them, run `python -m tests.checkpoints.stored_subclasses FILE` with the release of format 4.
"""

import gzip
import pickle
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import nn

import mtl_mwgrad as mw

IMAGES = torch.linspace(0, 1, 2 * 64).reshape(2, 1, 8, 8)
TABLE = pd.DataFrame({"x": np.arange(20.0), "y": np.arange(20.0) % 3})


class Tempered(mw.Classification):
    """A spec describes it, but for the temperature."""

    temperature = 1.0

    def predict(self, outputs):
        return super().predict(outputs / self.temperature)


class Amount(mw.Regression):
    """No spec describes it, since it does not keep its argument."""

    def __init__(self, unit):
        super().__init__(mean=0.0, std=unit)


class Depth(mw.DenseRegression):
    def __init__(self, unit):
        super().__init__(mean=0.0, std=unit)


class HalvedTable(mw.TableEncoder):
    def forward(self, inputs):
        return super().forward(inputs) / 2


class HalvedImages(mw.ImageEncoder):
    def forward(self, images):
        return super().forward(images) / 2


class Around(mw.InputEncoder):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner
        self.register_buffer("factor", torch.tensor(3.0))

    def encode(self, raw):
        return self.inner.encode(raw)

    def forward(self, inputs):
        return self.factor * self.inner(inputs)


def model(tasks, in_features=64, encoder=None):
    made = mw.MWGraDModule(partial(mw.MLP, in_features, 2, 1), tasks, num_particles=2)
    made.ensemble.encoder = encoder
    return made


def models():
    """Each model with its inputs."""
    tempered = model({"y": Tempered(3)})
    tempered.tasks["y"].temperature = 0.1
    dense = mw.MWGraDModule(partial(nn.Conv2d, 1, 2, 3), {"y": Depth(2.0)}, feature_dim=2, num_particles=2)
    columns = ({"x": [10.0, 5.0]}, {}, [])
    return {
        "tempered": (tempered, IMAGES),
        "regression": (model({"y": Amount(2.0)}), IMAGES),
        "dense": (dense, IMAGES),
        "table encoder": (model({"y": mw.Regression()}, 1, HalvedTable(*columns)), TABLE),
        "around a table encoder": (model({"y": mw.Regression()}, 1, Around(mw.TableEncoder(*columns))), TABLE),
    }


def store(path):
    """Per model its pickle, whether it reads the table, and its answers."""
    stored = {}
    for name, (made, inputs) in models().items():
        stored[name] = (pickle.dumps(made), inputs is TABLE, made.predict(inputs)["y"].mean)
    Path(path).write_bytes(gzip.compress(pickle.dumps(stored), mtime=0))


if __name__ == "__main__":
    from tests.checkpoints import stored_subclasses  # so that the pickles name this module, and not `__main__`

    stored_subclasses.store(sys.argv[1])
