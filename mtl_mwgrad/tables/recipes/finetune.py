"""The recipe that trains a table's text or image encoder too, as the backbone that the particles share."""

import math
from typing import Any

from mtl_mwgrad.tables.columns.map import MapTarget
from mtl_mwgrad.tables.encoder import TableEncoder
from mtl_mwgrad.tables.recipes import presets
from mtl_mwgrad.tables.recipes.presets import Picks, RecipeSettings, TableData, spec

BATCH_SIZE = 32
#: The particles' learning rate, and per kind of column its encoder's. A transformer forgets at a ConvNet's rate.
RATE, ENCODER_RATES = 0.002, {"text": 0.0002, "image": 0.001}
#: A run has about this many steps, as far as these numbers of epochs allow.
STEPS, MOST_EPOCHS, FEWEST_EPOCHS = 1000, 10, {"text": 1, "image": 3}
#: The first layers suit any text or photo, and leaving them frozen shortens the backward pass.
FROZEN: dict[str, dict[str, float]] = {"text": {"frozen_share": 0.5}, "image": {"frozen_stride": 4}}

#: For masks and maps of values. Every pixel is a label, so small batches are enough, and they give more steps.
MAP_BATCH_SIZE = 4
#: The decoders' learning rate, and the backbone's as a share of it.
MAP_RATE, MAP_BACKBONE_FACTOR = 0.015, 0.15
MAP_STEPS, MAP_FEWEST_EPOCHS, MAP_MOST_EPOCHS = 2100, 4, 56


def settings(data: TableData, picks: Picks, batch_size: int | None) -> RecipeSettings:
    columns = data.schema.finetuned
    if not columns:
        raise ValueError(
            "The recipe finetune trains the encoder of text or photos, and this table has neither as an input. Give "
            "such a column's kind in `columns`, as in {notes: text, file: image}, or leave out the recipe."
        )
    if any(isinstance(column, MapTarget) for column in data.schema.targets):
        return _for_maps(data, batch_size or MAP_BATCH_SIZE)
    rows, batch_size = len(data.dataset("train")), batch_size or BATCH_SIZE
    model = presets.method_defaults(presets.posterior_temperature(rows)) | {
        "backbone": _backbone(data),
        "backbone_lr_factor": min(ENCODER_RATES[column.kind] for column in columns) / RATE,
        "trunk": spec("SharedMLP", depth=1, input_dropout=0.1),
        "optimizer": {"class_path": "torch.optim.AdamW", "init_args": {"lr": RATE, "weight_decay": 0.01}},
    }
    fewest = max(FEWEST_EPOCHS[column.kind] for column in columns)
    return RecipeSettings(model, batch_size, _epochs(STEPS, rows, batch_size, fewest, MOST_EPOCHS))


def _for_maps(data: TableData, batch_size: int) -> RecipeSettings:
    """The backbone gives its stages, and each particle is a small decoder, or one for each of several maps."""
    (photos,), targets = data.schema.finetuned, data.schema.targets
    are_several_maps = len(targets) > 1 and all(isinstance(column, MapTarget) for column in targets)
    model = presets.method_defaults(temperature=1e-6) | {
        # A stride of 32 leaves too few pixels to be worth its cost. The early stages' edges and textures suit any
        # photo, and training them would add a quarter to each step.
        "backbone": photos.backbone_spec(max_stride=16, frozen_stride=4),
        "backbone_lr_factor": MAP_BACKBONE_FACTOR,
        "trunk": spec("DecoderPerTask" if are_several_maps else "PyramidDecoder"),
        "num_particles": 3,
        # A kernel on the heads' outputs would go over every class of every pixel again.
        "head_estimator": spec("Independent"),
        "optimizer": spec("Muon", lr=MAP_RATE, weight_decay=0.05),
    }
    epochs = _epochs(MAP_STEPS, len(data.dataset("train")), batch_size, MAP_FEWEST_EPOCHS, MAP_MOST_EPOCHS)
    return RecipeSettings(model, batch_size, presets.with_whole_validations(epochs))


def _epochs(steps: int, rows: int, batch_size: int, fewest: int, most: int) -> int:
    return min(max(round(steps / math.ceil(rows / batch_size)), fewest), most)


def _backbone(data: TableData) -> dict[str, Any]:
    columns, cell_features = data.schema.finetuned, TableEncoder.of(data.schema).cell_features
    encoders = {column.kind: column.backbone_spec(**FROZEN[column.kind]) for column in columns}
    if len(columns) == 1 and not cell_features:
        return encoders[columns[0].kind]
    kinds = [column.kind for column in columns]
    return spec("JointBackbone", encoders=encoders, kinds=kinds, cell_features=cell_features)
