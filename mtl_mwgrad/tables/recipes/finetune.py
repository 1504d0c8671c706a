"""The recipes that train a table's text or image encoder too: as one that the particles share, or by adapters."""

import math

from mtl_mwgrad.tables.columns.map import MapTarget
from mtl_mwgrad.tables.recipes.settings import (
    Config,
    Picks,
    RecipeSettings,
    method_defaults,
    posterior_temperature,
    spec,
    with_whole_validations,
)
from mtl_mwgrad.tables.recipes.table import Table

NAMES = ("finetune", "adapters")

BATCH_SIZE = 32
#: The particles' learning rate.
RATE = 0.002
#: The encoder's learning rate, per kind of column. At a ConvNet's rate, a transformer forgets what it had learnt.
ENCODER_RATES = {"text": 0.0002, "image": 0.001}
#: A run has about this many steps, as far as the two limits on its epochs allow.
STEPS = 1000
FEWEST_EPOCHS = {"text": 1, "image": 3}
MOST_EPOCHS = 10
#: The first layers suit any text or photo, and leaving them frozen shortens the backward pass.
FROZEN: dict[str, dict[str, float]] = {"text": {"frozen_share": 0.5}, "image": {"frozen_stride": 4}}

#: Each particle costs a pass through the adapted layers, so there are fewer particles and fewer steps.
ADAPTER_PARTICLES = 4
ADAPTER_STEPS = 300
ADAPTER_RATE = 0.001

#: For masks and maps of values. Every pixel is a label, so small batches are enough, and they give more steps.
MAP_BATCH_SIZE = 4
#: The decoders' learning rate, and the backbone's as a share of it.
MAP_RATE = 0.015
MAP_BACKBONE_FACTOR = 0.15
MAP_STEPS = 2100
MAP_FEWEST_EPOCHS = 4
MAP_MOST_EPOCHS = 56


def settings(data: Table, picks: Picks, batch_size: int | None) -> RecipeSettings:
    """`batch_size` is that of all devices together, or None if the recipe may choose it."""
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

    rows = len(data.dataset("train"))
    batch_size = batch_size or BATCH_SIZE
    model = method_defaults(posterior_temperature(rows)) | {
        "backbone": _backbone(data),
        "backbone_lr_factor": min(ENCODER_RATES[column.kind] for column in columns) / RATE,
        "trunk": spec("SharedMLP", depth=1, input_dropout=0.1),
        "optimizer": _adamw(RATE),
    }
    steps = STEPS
    if picks.name == "adapters":
        model = _with_adapters(model)
        steps = ADAPTER_STEPS
    fewest_epochs = max(FEWEST_EPOCHS[column.kind] for column in columns)
    return RecipeSettings(model, batch_size, _epochs(steps, rows, batch_size, fewest_epochs, MOST_EPOCHS))


def _with_adapters(model: Config) -> Config:
    """The heads sit on a single encoder directly. Several columns need a layer in which they meet."""
    is_joint = model["backbone"]["class_path"].endswith("JointBackbone")
    return model | {
        "adapters": spec("LoRA", rank=8, last_layers=3),
        "backbone_lr_factor": 1.0,
        "num_particles": ADAPTER_PARTICLES,
        "trunk": spec("MLP", depth=1) if is_joint else {"class_path": "torch.nn.Identity", "init_args": {}},
        "optimizer": _adamw(ADAPTER_RATE),
    }


def _for_maps(data: Table, batch_size: int) -> RecipeSettings:
    """The backbone gives its stages, and each particle is a small decoder, or one for each of several maps."""
    (photos,) = data.schema.finetuned
    targets = data.schema.targets
    are_several_maps = len(targets) > 1 and all(isinstance(column, MapTarget) for column in targets)
    model = method_defaults(temperature=1e-6) | {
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
    return RecipeSettings(model, batch_size, with_whole_validations(epochs))


def _epochs(steps: int, rows: int, batch_size: int, fewest: int, most: int) -> int:
    steps_per_epoch = math.ceil(rows / batch_size)
    return min(max(round(steps / steps_per_epoch), fewest), most)


def _adamw(rate: float) -> Config:
    return {"class_path": "torch.optim.AdamW", "init_args": {"lr": rate, "weight_decay": 0.01}}


def _backbone(data: Table) -> Config:
    """The encoder of the table's only column, or else a network that joins the encoders and the other cells."""
    columns = data.schema.finetuned
    cell_features = data.encoder.cell_features
    encoders = {column.kind: column.backbone_spec(**FROZEN[column.kind]) for column in columns}
    if len(columns) == 1 and not cell_features:
        return encoders[columns[0].kind]
    kinds = [column.kind for column in columns]
    return spec("JointBackbone", encoders=encoders, kinds=kinds, cell_features=cell_features)
