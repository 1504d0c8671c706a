"""Images keep their content, whatever their depth or transparency."""

import struct
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import mtl_mwgrad as mw
from mtl_mwgrad.checkpoints.formats.format_5_columns import upgraded_schema
from mtl_mwgrad.tables.arguments import InMemoryTable
from mtl_mwgrad.tables.columns.kinds import ALL_KINDS
from mtl_mwgrad.tables.schema import Schema
from tests.helpers import quiet_trainer

RAMP = np.linspace(0, 1, 64).reshape(8, 8)


def saved(pixels, name="image"):
    name += ".tif" if pixels.dtype == np.float32 else ".png"
    Image.fromarray(pixels).save(name)
    return name


def table_of(*images, size=8):
    """All but the last image are for training."""
    paths = [saved(pixels, str(index)) for index, pixels in enumerate(images)]
    table = pd.DataFrame({"file": paths, "y": 1.0, "part": ["train"] * (len(paths) - 1) + ["test"]})
    arguments = {"image_column": "file", "image_size": size, "image_channels": 1, "split_column": "part"}
    return mw.TableDataModule(table, {"y": "regression"}, **arguments)


def test_an_image_on_another_scale_is_refused_and_not_clipped_to_white():
    with pytest.raises(ValueError, match=r"row 3.*0 to 255, and most are far outside the model's range, 0 to 1"):
        table_of(*(np.float32(white * RAMP) for white in (1, 0.5, 255))).prepare_data()


def drawing(ink):
    return np.stack([np.full((8, 8), ink), 255 * np.eye(8)], -1).astype(np.uint8)


@pytest.mark.parametrize(
    ("low", "high", "dtype"),
    [(0, 1008, np.uint16), (63, 4095, np.uint16), (0, 1e-4, np.float32), (-300, 3300, np.float32)],
)
def test_one_range_is_fitted_on_the_training_images(low, high, dtype, caplog):
    steps = np.linspace(low, high, 64).reshape(8, 8).astype(dtype)
    module = table_of(steps, steps.clip(max=steps[3, 7]), steps * 2)
    images = module.dataset("all").inputs[:, 0].numpy()
    assert images[:2] == pytest.approx(np.stack([RAMP, RAMP.clip(max=RAMP[3, 7])]), abs=1e-6)
    assert "clipped" in caplog.text
    stored = Schema.from_plain(module.schema.to_plain()).pixel_column.image_encoder()
    assert stored.encode(list(module.source.file))[:, 0].numpy() == pytest.approx(images)
    assert stored(module.dataset("train").inputs).std() == pytest.approx(1)


@pytest.mark.parametrize(("white", "dtype"), [(255, np.uint8), (65535, np.uint16), (1, np.float32)])
def test_without_a_range_the_usual_scales_are_read(white, dtype):
    pixels = mw.ImageEncoder(1, 8).encode(saved((RAMP * white).astype(dtype)))
    assert pixels[0, 0].numpy() == pytest.approx(RAMP, abs=1 / 255)


@pytest.mark.parametrize(
    ("pixels", "message"),
    [
        ((RAMP * 4095).astype(np.uint16), "image.png.*0 to 4095.*value_range"),
        ((RAMP * 3000).astype(np.float32), "value_range"),
        (np.full((8, 8), np.nan, np.float32), "NaN"),
        (drawing(0), "vanishes.*background"),
    ],
)
def test_an_image_that_would_lose_its_content_is_refused(pixels, message):
    with pytest.raises(ValueError, match=message):
        mw.ImageEncoder(1, 8).encode(saved(pixels))


def test_twelve_bits_of_colour_are_refused():
    chunks = [b"IHDR" + struct.pack(">IIBBBBB", 1, 1, 16, 2, 0, 0, 0), b"IDAT" + zlib.compress(b"\0" + b"\x0f\xff" * 3)]
    body = b"".join(struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in [*chunks, b"IEND"])
    Path("image.png").write_bytes(b"\x89PNG\r\n\x1a\n" + body)
    with pytest.raises(ValueError, match="12 of its 16 bits"):
        mw.ImageEncoder(3, 8).encode("image.png")


@pytest.mark.parametrize(("inks", "background"), [((0, 0), 255), ((255, 255), 0), ((0, 255), 128)])
def test_the_background_sets_off_the_drawings(inks, background):
    module = table_of(*map(drawing, inks), drawing(inks[0]))
    assert module.dataset("test").inputs[0, 0].tolist() == np.where(np.eye(8), inks[0], background).tolist()


def test_a_models_size_and_range_are_adopted():
    module = table_of(*[np.full((8, 8), 1000, np.uint16)] * 3)
    module.adopt(mw.ImageEncoder(3, 2, value_range=[0, 4000]), {})
    assert module.dataset("test").inputs.numpy() == pytest.approx(np.full((1, 3, 2, 2), 0.25))


def test_a_cell_may_hold_an_image_and_none_may_be_empty():
    drawings = [drawing(0), drawing(40), drawing(80)]
    module = table_of(*drawings)
    expected = module.dataset("all").inputs.tolist()
    module.path = InMemoryTable(module.source.assign(file=[Image.fromarray(pixels) for pixels in drawings]))
    assert module.dataset("all").inputs.tolist() == expected
    module.path = InMemoryTable(module.source.assign(file=["0.png", None, "2.png"]))
    with pytest.raises(ValueError, match=r"row 2, column 'file'.*is not a file"):
        module.prepare_data()


def test_an_image_column_is_a_column_of_photos_that_a_tables_encoder_reads():
    module = table_of(*(np.uint8(white * RAMP) for white in (255, 100, 50)))
    encoder, expected = module.encoder, module.dataset("all").inputs / 255
    assert (type(encoder), module.schema.inputs[0].kind) == (mw.TableEncoder, "image")
    assert encoder.trunk_arguments == {"in_channels": 1, "image_size": 8, "in_features": 64}
    for raw in (module.source, list(module.source.file), expected.numpy()):
        assert torch.equal(encoder.encode(raw), expected)
    assert encoder(expected[:2]).mean() == pytest.approx(0, abs=1e-6)


def test_a_stored_column_of_pixels_reads_and_scales_as_it_did():
    stored = {"kind": "pixels", "name": "file", "channels": 1, "size": 2, "mean": [0.25], "std": [0.5]}
    schema = Schema.from_plain(upgraded_schema({"inputs": [stored | {"value_range": [0, 4000]}]}))
    pixels = schema.encode_inputs(schema.read_table({"file": [saved(np.full((8, 8), 3000, np.uint16))]}))
    assert schema.pixel_column.image_encoder()(pixels).numpy() == pytest.approx(np.ones((1, 1, 2, 2)))


@pytest.mark.parametrize("kind", sorted({column.kind for column in ALL_KINDS.values()}))
def test_the_fields_that_a_stored_column_lacks_come_from_its_converter_alone(kind):
    column = {"kind": kind, "name": "x"} | ({"cells": {"kind": "number", "name": "x"}} if kind == "regression" else {})
    with pytest.raises(ValueError, match="damaged or too new"):
        Schema.from_plain(Schema().to_plain() | {"inputs": [column]})
    assert Schema.from_plain(upgraded_schema({"inputs": [column]})).inputs[0].kind == kind


def test_pixels_are_standardised_as_a_pretrained_backbone_expects():
    def backbone():
        network = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(64, 4))
        network.pretrained_cfg = {"mean": (0.1, 0.2, 0.3), "std": (0.5, 0.5, 0.5)}
        return network

    data = table_of(*(np.uint8(white * RAMP) for white in (255, 200, 100, 50)))
    model = mw.MWGraDModule(partial(mw.MLP, 4, feature_dim=4), data.tasks, backbone=backbone, num_particles=2)
    quiet_trainer(max_steps=1, limit_val_batches=0).fit(model, data)
    assert model.ensemble.encoder(torch.ones(1, 1, 8, 8)).numpy() == pytest.approx(np.full((1, 1, 8, 8), 1.6))
