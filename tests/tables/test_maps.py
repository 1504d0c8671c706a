"""Masks and maps of values: reading their files, augmenting them with their photo, and writing predictions."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

from mtl_mwgrad.checkpoints.formats.format_5_columns import upgraded_schema
from mtl_mwgrad.tables.choices import Choices
from mtl_mwgrad.tables.columns.kinds import TARGET_KINDS
from mtl_mwgrad.tables.maps.augmentation import augmented_together
from mtl_mwgrad.tables.maps.files import read_map
from mtl_mwgrad.tables.maps.writer import MapWriter
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tasks.task import MISSING

#: Three upright stripes.
CLASSES = np.arange(48)[None].repeat(32, 0) // 16
COLOURS = np.array([[0, 0, 0], [0, 200, 0], [200, 0, 0]], np.uint8)


def grey(*values, dtype=np.uint8):
    return np.array(values, dtype)[CLASSES]


def with_palette(colours=COLOURS, indices=(0, 1, 2)):
    image = Image.fromarray(grey(*indices))
    image.putpalette(colours.tobytes())
    return image


def fitted(kind, *maps, suffix="png", **choices):
    """The column of a table with these maps, and the table."""
    paths = [None if content is None else f"{row}.{suffix}" for row, content in enumerate(maps)]
    for path, content in zip(paths, maps, strict=True):
        if path and suffix == "npy":
            np.save(path, content)
        elif path:
            (content if isinstance(content, Image.Image) else Image.fromarray(content)).save(path)
    table, choices = Schema().read_table(pd.DataFrame({"y": paths}), ["y"]), Choices({"y": kind}, **choices)
    column = TARGET_KINDS[kind].detect(table, "y", choices, None).fitted(table, np.ones(len(maps), bool), choices)
    column.encode(table)
    return column, table


MASKS = {
    "grey": (grey(0, 1, 2), "png", ["0", "1", "2"]),
    "spread out": (grey(0, 128, 255), "tiff", ["0", "128", "255"]),
    "palette": (with_palette(), "png", ["0", "1", "2"]),
    "16 bits": (grey(7, 300, 60000, dtype=np.uint16), "png", ["7", "300", "60000"]),
    "floats": (grey(0, 1, 2, dtype=np.float32), "npy", ["0", "1", "2"]),
    "colours": (COLOURS[CLASSES], "png", ["0", "#00c800", "#c80000"]),
    "grey as RGB": (grey(0, 1, 2)[..., None].repeat(3, 2), "png", ["0", "1", "2"]),
}


@pytest.mark.parametrize("form", MASKS)
def test_a_mask_is_read_in_any_form_and_its_prediction_is_written_in_the_same(form):
    mask, suffix, classes = MASKS[form]
    column, table = fitted("segmentation", mask, suffix=suffix)
    assert Schema.from_plain(Schema(targets=(column,)).to_plain()).targets == (column,)
    labels, task = column.read(column.paths(table)[0]), column.task()
    assert task.classes == classes
    assert labels.tolist() == CLASSES.tolist()

    Image.new("RGB", (144, 96)).save("photo.jpg")
    prediction = task.predict(9 * torch.eye(3)[labels].movedim(2, 0)[None, None])
    writer = MapWriter(Path("out.csv"), [column], [Path("photo.jpg")])
    writer.write({"y": prediction}, {})
    files = {key: Path(cells[0]) for key, cells in writer.files.items()}
    assert column.read(files["y_prediction"], (96, 144)).tolist() == np.kron(CLASSES, np.ones((3, 3))).tolist()
    assert read_map(files["y_confidence"]).max() == pytest.approx(prediction.confidence.max().item())
    assert read_map(files["y_model_uncertainty"]).shape == (96, 144)
    if form == "palette":
        with Image.open(files["y_prediction"]) as image:
            assert np.asarray(image.convert("RGB"))[0, ::48].tolist() == COLOURS.tolist()


@pytest.mark.parametrize(
    ("values", "ignore_index", "labels"),
    [
        ((0, 255, 255), None, [0, 1, 1]),
        ((0, 1, 255), None, [0, 1, MISSING]),
        ((0, 1, 255), -1, [0, 1, 2]),
        ((0, 1, 2), 0, [MISSING, 0, 1]),
        ((0, 1, 2), {"y": 1}, [0, MISSING, 1]),
    ],
)
def test_which_value_is_unlabelled(values, ignore_index, labels):
    column, table = fitted("segmentation", grey(*values), ignore_index=ignore_index)
    assert column.read(column.paths(table)[0])[0, ::16].tolist() == labels


@pytest.mark.parametrize(
    ("maps", "arguments", "message"),
    [
        ([grey(0, 255, 255)], {"ignore_index": 255}, "Leave out `ignore_index`"),
        ([(np.arange(48) * 11 - 132).clip(0, 255).astype(np.uint8)[None].repeat(32, 0)], {}, "smoothed"),
        ([grey(0, 1, 2)], {"suffix": "jpg"}, "row .*'0.jpg'.*JPEG.*PNG"),
        ([grey(0, 0.5, 1, dtype=np.float32)], {"suffix": "tiff"}, "fractions"),
        ([grey(0, 1, 2), COLOURS[CLASSES]], {}, "'1.png'.*some masks hold colours"),
        ([with_palette(), with_palette(COLOURS[::-1])], {}, "another colour"),
        ([with_palette(np.uint8([[0] * 3, [255] * 3]), (0, 1, 1)), grey(0, 255, 255)], {}, "grey 255 .* index 1"),
        ([np.array([None])], {"suffix": "npy"}, "'0.npy' cannot be used"),
        ([grey(0, 1, 2)], {"ignore_index": {"z": 0}}, "names 'z'"),
    ],
)
def test_masks_that_would_be_misread_are_refused_with_the_cure(maps, arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted("segmentation", *maps, **arguments)


BLACK_AND_WHITE = {1: CLASSES > 0, 8: grey(0, 255, 255), 16: grey(0, 65535, 65535, dtype=np.uint16)}


@pytest.mark.parametrize("suffix", ["png", "tiff"])
@pytest.mark.parametrize("depths", [(1, 8), (16, 8), (1, 16), (1, 8, 16), (1,), (8,), (16,)])
def test_white_is_one_class_at_any_bit_depth_in_training_and_later(depths, suffix):
    column, _ = fitted("segmentation", *(BLACK_AND_WHITE[depth] for depth in depths), suffix=suffix)
    assert column.shares == (0.333, 0.667)
    for mask in BLACK_AND_WHITE.values():
        Image.fromarray(mask).save(path := Path(f"later.{suffix}"))
        column.check(path)
        assert column.read(path)[0, ::16].tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("maps", "labels"),
    [
        ([grey(0, 1, 1), CLASSES > 0], [0, 1, 1]),
        ([grey(0, 128, 255), 257 * grey(0, 128, 255, dtype=np.uint16)], [0, 1, 2]),
        ([grey(0, 1, 255), grey(0, 1, 65535, dtype=np.uint16)], [0, 1, MISSING]),
        ([grey(0, 1, 65535, dtype=np.uint16)], [0, 1, MISSING]),
        ([grey(0, 1, 257, dtype=np.uint16)], [0, 1, 2]),
    ],
)
def test_class_numbers_and_greys_mean_the_same_at_any_bit_depth(maps, labels):
    column, table = fitted("segmentation", *maps)
    assert [column.read(path)[0, ::16].tolist() for path in column.paths(table)] == [labels] * len(maps)


def test_white_is_not_taken_for_one_of_several_class_numbers_and_a_stored_column_reads_as_it_did():
    column, _ = fitted("segmentation", grey(0, 1, 2))
    with pytest.raises(ValueError, match="holds 255"):
        column.labels(grey(0, 2, 255))
    stored = replace(column, codes=(0, 1), ignore_index=255)
    assert [stored.labels(BLACK_AND_WHITE[depth])[0, -1] for depth in (1, 8)] == [1, MISSING]


@pytest.mark.parametrize("kind", ["segmentation", "dense_regression"])
@pytest.mark.parametrize(("name", "subject"), [("0.tiff", "it"), ("photo.tif", "its photo")])
def test_a_tiffs_further_pages_are_refused_unless_they_are_overviews_or_the_column_is_older(kind, name, subject):
    column, table = fitted(kind, grey(1, 2, 3), suffix="tiff")
    page, photos = Image.fromarray(grey(0, 1, 2)), [Path("photo.tif")]
    page.save(photos[0])
    page.save(name, save_all=True, append_images=[page.reduce(2)], tiffinfo={254: 1})
    column.require_aligned(table, photos)
    page.save(name, save_all=True, append_images=[page])
    with pytest.raises(ValueError, match=f"{subject} is a TIFF of 2 pages"):
        column.require_aligned(table, photos)
    plain = Schema(targets=(column,)).to_plain()
    del plain["targets"][0]["refuses_pages"]
    Schema.from_plain(upgraded_schema(plain)).targets[0].require_aligned(table, photos)


def test_an_unknown_class_and_a_turned_photo_are_refused():
    column, table = fitted("segmentation", grey(0, 1, 2))
    exif = Image.Exif()
    exif[0x0112] = 6  # turned by 90 degrees
    Image.new("RGB", (64, 96)).save("turned.jpg", exif=exif)
    Image.new("RGB", (64, 96)).save("tall.jpg")
    column.require_aligned(table, [Path("turned.jpg")])
    with pytest.raises(ValueError, match="48 × 32 pixels, and its photo 64 × 96"):
        column.require_aligned(table, [Path("tall.jpg")])
    Image.fromarray(grey(0, 1, 5, dtype=np.uint16)).save("0.png")
    with pytest.raises(ValueError, match="holds 5, which is none of the model's classes"):
        column.encode(table)


def test_resizing_a_mask_invents_no_class_and_a_row_may_have_none():
    column, table = fitted("segmentation", grey(0, 2, 1), None, map_size=100)
    first, second = map(column.read, column.paths(table))
    assert first.shape == second.shape == (67, 100)
    assert first[0].unique_consecutive().tolist() == [0, 2, 1]
    assert (second == MISSING).all()
    assert column.encode(table).isnan().tolist() == [False, True]


@pytest.mark.parametrize(("dtype", "suffix"), [(np.uint16, "png"), (np.float32, "tiff"), (np.float64, "npy")])
def test_a_depth_map_keeps_its_units(dtype, suffix):
    column, table = fitted("dense_regression", grey(0, 1000, 41000, dtype=dtype), suffix=suffix, ignore_index=0)
    assert_close(column.read(column.paths(table)[0])[0, ::16], torch.tensor([torch.nan, 1000, 41000]), equal_nan=True)
    assert (column.mean, column.std) == ((21000,), (20000,))


@pytest.mark.parametrize(("values", "unused", "mean"), [((0, 10, 20), -1, 10), ((0, -1, 4), -3, 1)])
def test_many_zeros_in_a_map_are_asked_about(values, unused, mean):
    depth = grey(*values, dtype=np.float32)
    with pytest.raises(ValueError, match=rf"'y': 33% of the pixels are 0.*`ignore_index`.*y: 0.*y: {unused}"):
        fitted("dense_regression", depth, suffix="npy")
    assert fitted("dense_regression", depth, suffix="npy", ignore_index={"y": 0})[0].mean == (1.5 * mean,)
    assert fitted("dense_regression", depth, suffix="npy", ignore_index={"y": unused})[0].mean == (mean,)


def test_a_models_map_takes_a_new_answer_about_zeros_and_otherwise_keeps_its_own():
    column, _ = fitted("dense_regression", grey(0, 10, 20), ignore_index=-1)
    targets = {"y": "dense_regression"}
    assert column.answered(Choices(targets)) == column
    assert column.answered(Choices(targets, ignore_index={"y": 0})).labels(grey(0, 10, 20))[0, 0].isnan()


def test_a_few_zeros_in_a_map_are_values():
    depth = np.ones((64, 128), np.uint8)
    depth[:, 0] = 0
    column, table = fitted("dense_regression", depth)
    assert column.read(column.paths(table)[0])[0, :2].tolist() == [0, 1]


@pytest.mark.parametrize("axis", [0, 2])
def test_channels_may_come_first_or_last_and_are_written_last(axis):
    normals = np.stack([CLASSES, CLASSES * 10.0], axis)
    column, table = fitted("dense_regression", normals, suffix="npy", ignore_index=-1)
    assert column.mean == (1, 10)
    assert column.read(column.paths(table)[0])[:, 0, -1].tolist() == [2, 20]
    photos = [Path(name) for name in ("a.png", "a.jpg")]
    for photo in photos:
        Image.new("RGB", (60, 40)).save(photo)
    prediction = column.task().predict(torch.zeros(1, 2, 2, 32, 48, 2))
    writer = MapWriter(Path("out.csv"), [column], photos)
    writer.write({"y": prediction}, {})
    assert writer.files["y_prediction"] == ["out_maps/y/a.png_prediction.npy", "out_maps/y/a.jpg_prediction.npy"]
    assert_close(np.load(writer.files["y_prediction"][1]), np.full((40, 60, 2), [1, 10], np.float32))


@pytest.mark.parametrize("has_depth", [False, True])
def test_a_photo_and_its_maps_are_augmented_together(has_depth):
    blocks = torch.randint(2, (8, 10), generator=torch.Generator().manual_seed(0))
    mask = 7 * blocks.repeat_interleave(15, 0).repeat_interleave(15, 1)
    photo = (60 + 15 * mask).byte().expand(3, -1, -1)
    maps = {"mask": mask, "depth": mask / 2} if has_depth else {"mask": mask}
    seen = set()
    for seed in range(8):
        pixels, changed = augmented_together(photo, maps, torch.Generator().manual_seed(seed), mirror=True)
        assert pixels.shape == (3, 80, 100)
        assert changed["mask"].unique().tolist() == [0, 7]
        is_bright = pixels[0] > (int(pixels.max()) + int(pixels.min())) / 2
        assert (is_bright == (changed["mask"] == 7)).float().mean() > 0.99
        assert not has_depth or torch.equal(changed["depth"], changed["mask"] / 2)
        seen.add(int(changed["mask"].sum()))
    assert len(seen) > 4
    whole = augmented_together(photo, maps, torch.Generator().manual_seed(0), has_row_targets=True)[1]["mask"]
    assert torch.equal(whole, mask)
