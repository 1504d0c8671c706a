"""The models and estimators in `tests/fixtures/format_5/pickles.gz`.

To store those of another release, run `python -m tests.checkpoints.stored_pickles FILE` with it, in an empty folder.
"""

import gzip
import pickle
import sys
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
from torch import nn

import mtl_mwgrad as mw
from tests.checkpoints import stored_runs
from tests.helpers import loader, quiet_trainer, tiny_data

SMALL_MLP = partial(mw.MLP, feature_dim=4, depth=1)
#: How many features the estimators' tables give.
IN_FEATURES = {"ids": 14, "large": 10}


class Scaled(mw.MWGraDModule):
    def __init__(self, factor, **arguments):
        super().__init__(**arguments)
        self.factor = factor
        self.offset = nn.Parameter(torch.ones(2), requires_grad=False)


class OwnTrunk(nn.Module):
    feature_dim = 4

    def __init__(self):
        super().__init__()
        self.signs = nn.Embedding(2, 4)
        self.linear = nn.Linear(3, 4)

    def forward(self, inputs):
        return self.linear(inputs).tanh() + self.signs(inputs[:, 0] > 0)


def doubled(module, inputs, outputs):
    return 2 * outputs


def agreement(outputs, batch):
    return outputs["a"].square().mean()


def dense_backbone():
    return nn.Sequential(nn.Linear(3, 3), nn.Tanh())


def rows():
    inputs, targets = tiny_data()
    return inputs, {"a": targets["a"], "y": 5 + 3 * inputs[:, 0]}


def model(cls=mw.MWGraDModule, **arguments):
    torch.manual_seed(0)
    tasks = {"a": mw.Classification(3), "y": mw.Regression()}
    defaults = {"trunk": partial(SMALL_MLP, 3), "tasks": tasks, "num_particles": 2, "update_weights_every": 2}
    return cls(**defaults | arguments)


def fitted(unfitted):
    quiet_trainer().fit(unfitted, loader(*rows()), loader(*rows()))
    return unfitted


def altered():
    made = model(trunk=partial(SMALL_MLP, 3, batch_norm=True))
    made.ensemble.trunks[0].layers[3] = nn.Tanh()
    made.ensemble.trunks[1].register_forward_hook(doubled)
    made.ensemble.heads.requires_grad_(False)
    return made


#: What makes each model. All take `rows`.
MODELS = {
    "shipped": lambda: model(optimizer=partial(mw.Muon, lr=0.01), lr_scheduler=mw.WarmupLinearDecay),
    "shipped in a lambda": lambda: model(trunk=lambda: SMALL_MLP(3)),
    "critic": lambda: model(estimator=mw.Critic(hidden=4)),
    "own trunk": lambda: model(partial(Scaled, 3), trunk=OwnTrunk, losses={"agreement": agreement}),
    "own head": lambda: model(tasks={"a": mw.Classification(3), "y": mw.Regression(head=partial(nn.Linear, 4, 1))}),
    "adapters": lambda: model(backbone=dense_backbone, adapters=mw.LoRA(rank=2)),
    "altered": altered,
}


def tables():
    """Per estimator, its inputs and its target. Their files and encoders are written to the working folder."""
    stored_runs.write_log()
    stored_runs.write_reviews()
    log = pd.read_csv("log.csv")
    log["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(len(log)), "D")
    reviews = pd.read_csv("reviews.csv")
    return {
        "ids": (log.drop(columns=["stars", "moods"]), log.stars),
        "large": (log[["genres", "day"]], log.stars),
        "adapters": (reviews[["review", "nights"]], reviews.stars),
    }


def estimator(name):
    recipe = "shallow"
    model_arguments = {"num_particles": 2}
    data_arguments = {}
    if name == "adapters":
        recipe = "adapters"
        data_arguments = {"text_encoder": "words"}
        model_arguments["trunk"] = SMALL_MLP
    else:
        model_arguments["trunk"] = partial(SMALL_MLP, IN_FEATURES[name])
    return mw.MWGraDRegressor(
        recipe,
        max_epochs=1,
        random_state=0,
        validation_fraction=0.3,
        data_arguments=data_arguments,
        model_arguments=model_arguments,
    )


def model_of_pixels():
    """Fitted on `photos.csv`, which `stored_runs.write_photos` writes."""
    data = mw.TableDataModule("photos.csv", {"level": "regression"}, image_column="file", image_size=8)
    trunk = partial(mw.ConvNet, in_channels=3, image_size=8, width=2, depth=1, feature_dim=4)
    made = model(trunk=trunk, tasks=data.tasks)
    quiet_trainer().fit(made, data)
    return made


def store(path):
    """Each entry is a pickle of its own, with the answers that its object gave."""
    stored = {}
    for name, make in MODELS.items():
        made = fitted(make())
        answers = {task: prediction.mean for task, prediction in made.predict(rows()[0]).items()}
        stored["model", name] = (pickle.dumps(made), answers)
    for name, (inputs, target) in tables().items():
        most_listed = 100 if name == "large" else 400_000
        with patch("mtl_mwgrad.tables.splits.record.MOST_LISTED_ROWS", most_listed):
            made = estimator(name).fit(inputs, target)
        stored["estimator", name] = (pickle.dumps(made), made.predict(inputs))
    stored_runs.write_photos()
    made = model_of_pixels()
    stored["pixels"] = (pickle.dumps(made), made.predict(pd.read_csv("photos.csv"))["level"].mean)
    Path(path).write_bytes(gzip.compress(pickle.dumps(stored), mtime=0))


if __name__ == "__main__":
    from tests.checkpoints import stored_pickles  # so that the pickles name this module, and not `__main__`

    stored_pickles.store(sys.argv[1])
