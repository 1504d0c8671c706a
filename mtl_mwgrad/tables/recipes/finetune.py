"""The recipe that trains a table's text or image encoder too, as the backbone that the particles share."""

import math
from typing import Any

from mtl_mwgrad.tables.columns.map import MapTarget
from mtl_mwgrad.tables.datamodule import TableDataModule
from mtl_mwgrad.tables.encoder import TableEncoder
from mtl_mwgrad.tables.recipes import maps
from mtl_mwgrad.tables.recipes.plan import Plan

BATCH_SIZE = 32
#: The particles' learning rate, and per kind of column its encoder's. A transformer forgets at a ConvNet's rate.
RATE, ENCODER_RATES = 0.002, {"text": 0.0002, "image": 0.001}
#: A run has about this many steps, as far as these numbers of epochs allow.
STEPS, MOST_EPOCHS, FEWEST_EPOCHS = 1000, 10, {"text": 1, "image": 3}
#: The first layers suit any text or photo, and leaving them frozen shortens the backward pass.
FROZEN: dict[str, dict[str, float]] = {"text": {"frozen_share": 0.5}, "image": {"frozen_stride": 4}}


def plan(data: TableDataModule) -> Plan:
    columns = data.schema.finetuned
    if not columns:
        raise ValueError(
            "The recipe finetune trains the encoder of text or photos, and this table has neither as an input. Give "
            "such a column's kind in `columns`, as in {notes: text, file: image}, or leave out the recipe."
        )
    if any(isinstance(column, MapTarget) for column in data.schema.targets):
        return maps.plan(data)
    rows, batch_size = len(data.dataset("train")), data.batch_size or BATCH_SIZE
    model = {
        "backbone": _backbone(data),
        "backbone_lr_factor": min(ENCODER_RATES[column.kind] for column in columns) / RATE,
        "trunk": {"class_path": "mtl_mwgrad.SharedMLP", "init_args": {"depth": 1, "input_dropout": 0.1}},
        "num_particles": 8,
        "temperature": float(f"{1 / rows:.3g}"),
        "gram_space": "features",  # so that the encoder's backward pass runs once, and not once per task
        "update_weights_every": 4,
        "normalize_gradients": True,
        "estimator": {"class_path": "mtl_mwgrad.Blob", "init_args": {}},
        "weighting": {"class_path": "mtl_mwgrad.ProjectedGradient", "init_args": {"beta": 0.1}},
        "optimizer": {"class_path": "torch.optim.AdamW", "init_args": {"lr": RATE, "weight_decay": 0.01}},
        "lr_scheduler": {"class_path": "mtl_mwgrad.WarmupLinearDecay", "init_args": {}},
    }
    epochs = round(STEPS / math.ceil(rows / batch_size))
    return Plan(model, batch_size, min(max(epochs, *(FEWEST_EPOCHS[column.kind] for column in columns)), MOST_EPOCHS))


def _backbone(data: TableDataModule) -> dict[str, Any]:
    columns, cell_features = data.schema.finetuned, TableEncoder.of(data.schema).cell_features
    encoders = {column.kind: column.backbone_spec(**FROZEN[column.kind]) for column in columns}
    if len(columns) == 1 and not cell_features:
        return encoders[columns[0].kind]
    arguments = {
        "encoders": encoders,
        "kinds": [column.kind for column in columns],
        "cell_features": cell_features,
    }
    return {"class_path": "mtl_mwgrad.JointBackbone", "init_args": arguments}
