"""Estimators that an earlier release pickled keep working."""

import gzip
import pickle

import numpy as np
import pytest

import mtl_mwgrad as mw
from tests.helpers import FIXTURES, flat, quiet_trainer
from tests.tables.stored_encoder_estimators import tables
from tests.tables.stored_estimators import table

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture
def stored():
    return pickle.loads(gzip.decompress((FIXTURES / "format_3" / "estimators.pickle.gz").read_bytes()))


def test_they_predict_as_they_did(stored):
    (regressor, classifier, numbers, probabilities), inputs = stored, table()[0]
    for again in (regressor, pickle.loads(pickle.dumps(regressor))):
        np.testing.assert_allclose(again.predict(inputs), numbers, atol=1e-9)
    np.testing.assert_allclose(np.hstack(classifier.predict_proba(inputs)), np.hstack(probabilities), atol=1e-9)
    lower, upper = regressor.predict_interval(inputs, 0.8)
    assert ((lower < numbers) & (numbers < upper)).all()


def test_their_models_are_whole(stored):
    model = stored[0].model_
    assert [column.name for column in model.schema.inputs] == ["size", "soil", "sown"]
    assert all(len(model.split_record.unconverted[part].values) for part in ("train", "val"))
    assert "encoder_state" in model.state_dict()


def test_those_of_text_and_photos_predict_as_they_did_and_fit_again(tmp_path, monkeypatch):
    monkeypatch.setenv("MWGRAD_CACHE", str(tmp_path / "cache"))
    reviews, album = tables()
    pickled = gzip.decompress((FIXTURES / "format_4" / "estimators.pickle.gz").read_bytes())
    of_text, of_photos, probabilities, levels = pickle.loads(pickled)
    np.testing.assert_allclose(of_text.predict_proba(reviews[["review", "nights"]]), probabilities, atol=1e-5)
    np.testing.assert_allclose(of_photos.predict(album[["file"]]), levels, rtol=1e-4)
    lower, upper = of_photos.predict_interval(album[["file"]], 0.8)
    assert ((lower < levels) & (levels < upper)).all()
    before = flat(of_photos.model_)
    data = mw.TableDataModule(album.rename(columns={"level": "y0"}), {"y0": "regression"}, inputs=["file"])
    quiet_trainer().fit(of_photos.model_, data)
    assert not flat(of_photos.model_).equal(before)
