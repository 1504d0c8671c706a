"""The recipe for masks and maps of values: a pretrained backbone's stages, and a small decoder for each particle."""

import math

from mtl_mwgrad.tables.datamodule import TableDataModule
from mtl_mwgrad.tables.recipes.plan import Plan
from mtl_mwgrad.tables.recipes.presets import with_whole_validations

#: Every pixel is a label, so small batches are enough, and they give more steps for the same work.
BATCH_SIZE = 4
#: The decoders' learning rate, and the backbone's as a share of it.
RATE, BACKBONE_FACTOR = 0.015, 0.15
#: A run has about this many steps, as far as these numbers of epochs allow.
STEPS, FEWEST_EPOCHS, MOST_EPOCHS = 2100, 4, 56


def plan(data: TableDataModule) -> Plan:
    rows, batch_size = len(data.dataset("train")), data.batch_size or BATCH_SIZE
    (photos,) = data.schema.finetuned
    model = {
        # A stride of 32 leaves too few pixels to be worth its cost. The early stages' edges and textures suit any
        # photo, and training them would add a quarter to each step.
        "backbone": photos.backbone_spec(max_stride=16, frozen_stride=4),
        "backbone_lr_factor": BACKBONE_FACTOR,
        "trunk": {"class_path": "mtl_mwgrad.PyramidDecoder", "init_args": {}},
        "num_particles": 3,
        "temperature": 1e-6,
        "gram_space": "features",  # so that the backbone's backward pass runs once, and not once per task
        "update_weights_every": 4,
        "normalize_gradients": True,
        "estimator": {"class_path": "mtl_mwgrad.Blob", "init_args": {}},
        # A kernel on the heads' outputs would go over every class of every pixel again.
        "head_estimator": {"class_path": "mtl_mwgrad.Independent", "init_args": {}},
        "weighting": {"class_path": "mtl_mwgrad.ProjectedGradient", "init_args": {"beta": 0.1}},
        "optimizer": {"class_path": "mtl_mwgrad.Muon", "init_args": {"lr": RATE, "weight_decay": 0.05}},
        "lr_scheduler": {"class_path": "mtl_mwgrad.WarmupLinearDecay", "init_args": {}},
    }
    epochs = round(STEPS / math.ceil(rows / batch_size))
    return Plan(model, batch_size, with_whole_validations(min(max(epochs, FEWEST_EPOCHS), MOST_EPOCHS)))
