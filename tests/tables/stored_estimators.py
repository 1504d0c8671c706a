"""The estimators in `tests/fixtures/format_3/estimators.pickle.gz`. Run this file with a release to store its own."""

import gzip
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import mtl_mwgrad as mw


def table():
    random, rows = np.random.default_rng(0), 60
    inputs = pd.DataFrame({"size": random.normal(size=rows), "soil": random.choice(["clay", "sand"], rows)})
    inputs["sown"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(0, 400, rows), "D")
    numbers = np.c_[3 * inputs["size"], np.exp(inputs["size"])]
    return inputs, numbers, np.c_[np.where(inputs["size"] > 0, "tall", "low"), random.choice(list("abc"), rows)]


if __name__ == "__main__":
    inputs, numbers, classes = table()
    settings = {"max_epochs": 2, "random_state": 0, "validation_fraction": 0.3}
    regressor = mw.MWGraDRegressor("shallow", model_arguments={"num_particles": 2}, **settings).fit(inputs, numbers)
    classifier = mw.MWGraDClassifier("shallow", model_arguments={"num_particles": 2}, **settings).fit(inputs, classes)
    stored = [regressor, classifier, regressor.predict(inputs), classifier.predict_proba(inputs)]
    Path(sys.argv[1]).write_bytes(gzip.compress(pickle.dumps(stored), mtime=0))
