"""The estimators in `tests/fixtures/format_4/estimators.pickle.gz`, which read text and photos.

Run `python -m tests.tables.stored_encoder_estimators FILE` with a release, in an empty folder, to store its own.
"""

import gzip
import pickle
import sys
from pathlib import Path

import pandas as pd

import mtl_mwgrad as mw
from tests.checkpoints import stored_runs


def tables():
    """The reviews and the album. Their files and encoders are written to the working folder."""
    stored_runs.write_reviews()
    stored_runs.write_album()
    return pd.read_csv("reviews.csv"), pd.read_csv("album.csv")


def store(path):
    reviews, album = tables()
    settings = {"max_epochs": 2, "random_state": 0, "validation_fraction": 0.3, "model_arguments": {"num_particles": 2}}
    of_text = mw.MWGraDClassifier("shallow", data_arguments={"text_encoder": "words"}, **settings)
    of_text.fit(reviews[["review", "nights"]], reviews.liked)
    of_photos = mw.MWGraDRegressor("shallow", data_arguments={"image_encoder": "pixels", "photo_size": 32}, **settings)
    of_photos.fit(album[["file"]], album.level)
    answers = [of_text.predict_proba(reviews[["review", "nights"]]), of_photos.predict(album[["file"]])]
    Path(path).write_bytes(gzip.compress(pickle.dumps([of_text, of_photos, *answers]), mtime=0))


if __name__ == "__main__":
    store(sys.argv[1])
