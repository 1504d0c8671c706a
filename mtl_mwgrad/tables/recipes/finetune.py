"""The recipes that train a table's text or image encoder too: as one that the particles share, or by adapters."""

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

#: Each particle costs a pass through the adapted layers, so there are fewer particles and fewer steps.
ADAPTER_PARTICLES, ADAPTER_RATE, ADAPTER_STEPS = 4, 0.001, 300

#: For masks and maps of values. Every pixel is a label, so small batches are enough, and they give more steps.
MAP_BATCH_SIZE = 4
#: The decoders' learning rate, and the backbone's as a share of it.
MAP_RATE, MAP_BACKBONE_FACTOR = 0.015, 0.15
MAP_STEPS, MAP_FEWEST_EPOCHS, MAP_MOST_EPOCHS = 2100, 4, 56


def settings(data: TableData, picks: Picks, batch_size: int | None) -> RecipeSettings:
    columns = data.schema.finetuned
    if not columns:
        raise ValueError(
            f"The recipe {picks.name} trains the encoder of text or photos, and this table has neither as an input. "
            "Give such a column's kind in `columns`, as in {notes: text, file: image}, or leave out the recipe."
        )
    if any(isinstance(column, MapTarget) for column in data.schema.targets):
        if picks.name == "adapters":
            raise ValueError("The recipe adapters is not for masks or maps. Take the recipe finetune.")
        return _for_maps(data, batch_size or MAP_BATCH_SIZE)
    rows, batch_size = len(data.dataset("train")), batch_size or BATCH_SIZE
    model = presets.method_defaults(presets.posterior_temperature(rows)) | {
        "backbone": _backbone(data),
        "backbone_lr_factor": min(ENCODER_RATES[column.kind] for column in columns) / RATE,
        "trunk": spec("SharedMLP", depth=1, input_dropout=0.1),
        "optimizer": {"class_path": "torch.optim.AdamW", "init_args": {"lr": RATE, "weight_decay": 0.01}},
    }
    model, steps = (_with_adapters(model), ADAPTER_STEPS) if picks.name == "adapters" else (model, STEPS)
    fewest = max(FEWEST_EPOCHS[column.kind] for column in columns)
    return RecipeSettings(model, batch_size, _epochs(steps, rows, batch_size, fewest, MOST_EPOCHS))


RECIPES = dict.fromkeys(["finetune", "adapters"], settings)


def _with_adapters(model: dict[str, Any]) -> dict[str, Any]:
    """The heads sit on a single encoder directly. Several columns need a layer in which they meet."""
    is_joint = model["backbone"]["class_path"].endswith("JointBackbone")
    return model | {
        "adapters": spec("LoRA", rank=8, last_layers=3),
        "backbone_lr_factor": 1.0,
        "num_particles": ADAPTER_PARTICLES,
        "trunk": spec("MLP", depth=1) if is_joint else {"class_path": "torch.nn.Identity", "init_args": {}},
        "optimizer": {"class_path": "torch.optim.AdamW", "init_args": {"lr": ADAPTER_RATE, "weight_decay": 0.01}},
    }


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
