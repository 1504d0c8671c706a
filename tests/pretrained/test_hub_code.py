"""Nothing comes from the hub unasked."""

import os
from functools import partial

import huggingface_hub
import pandas as pd
import pytest
from torch import nn

import mtl_mwgrad as mw
from tests.helpers import mwgrad
from tests.tiny_encoders import save_text_encoder


def own_backbone(folder):
    import transformers

    return transformers.AutoModel.from_pretrained(folder)


@pytest.mark.parametrize("make", [mw.TextBackbone, own_backbone])
def test_no_network_takes_kernels_from_the_hub(make):
    backbone = partial(make, save_text_encoder("words", 0))
    model = mw.MWGraDModule(nn.Identity, {"y": mw.Binary()}, feature_dim=16, backbone=backbone)
    assert {layer.use_kernels for layer in model.modules() if hasattr(layer, "use_kernels")} == {False}
    assert "USE_HUB_KERNELS" not in os.environ


def test_an_encoder_that_only_embeds_takes_none_whatever_the_environment_says():
    os.environ["USE_HUB_KERNELS"] = "YES"
    assert not mw.TextBackbone(save_text_encoder("words", 0)).network.use_kernels


class Started(BaseException):
    pass


@pytest.fixture
def reviews(monkeypatch, tmp_path):
    def download(*arguments, **keywords):
        raise Started

    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    return pd.DataFrame({"review": [f"the food of day {day} was very good" for day in range(60)], "y": range(60)})


def test_a_quiet_estimator_announces_its_download(reviews, capsys):
    with pytest.raises(Started):
        mw.MWGraDRegressor(recipe="smooth").fit(reviews[["review"]], reviews.y)
    assert "Downloading the encoder" in capsys.readouterr().err


def test_printing_the_settings_starts_no_download(reviews, capsys):
    reviews.to_csv("reviews.csv", index=False)
    data = ["--data", "TableDataModule", "--data.path", "reviews.csv", "--data.targets", "{y: regression}"]
    with pytest.raises(SystemExit):
        mwgrad("train", *data, "--print_config")
    assert "--print_config starts none" in capsys.readouterr().err
    mwgrad("train", *data, "--print_config", "--recipe", "none")
    assert "reviews.csv" in capsys.readouterr().out
