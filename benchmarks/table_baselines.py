"""LightGBM, CatBoost and TabM, untuned and stopped early on validation, on folders of multi-task tables.

They get the columns and the split that `TableDataModule` gives the networks; `table_sources.py` describes the folders.
Results that are already in the output are kept, so a run can resume. Every model uses one thread and one seed.
Needs `pip install lightgbm catboost tabm scikit-learn`.
"""

import argparse
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.preprocessing import QuantileTransformer
from table_sources import Source, Table, add_table_arguments, as_table, chosen_sources, score, target_scores
from torch.nn import functional as F

MAX_TREES, TREE_PATIENCE = 2000, 50
TABM_PATIENCE = 16
#: A table with more targets is stored without its scores per target.
MAX_LISTED = 100


class Fit(NamedTuple):
    predictions: np.ndarray  # (rows, targets), read on the validation and test rows
    cut_short: bool = False


def per_target(table: Table, fit: Callable[..., np.ndarray], seconds: float) -> Fit:
    """One model per target. Trees are of no use half done, so this gives up once it is bound to overrun."""
    predictions, started = np.zeros(table.targets.shape), time.process_time()
    for done, (_, column) in enumerate(table.targets.items()):
        if done and (time.process_time() - started) / done * table.targets.shape[1] > seconds:
            raise TimeoutError
        train, val = ((table.split == part) & column.notna() for part in ("train", "val"))
        if column[train].nunique() > 1 and val.any():
            predictions[:, done] = fit((table.inputs[train], column[train]), (table.inputs[val], column[val]))
    return Fit(predictions)


def lightgbm(table: Table, seconds: float) -> Fit:
    """The reference, which always runs to its end."""
    import lightgbm as lgb

    def fit(train: tuple, val: tuple) -> np.ndarray:
        settings = {
            "objective": table.kinds[train[1].name],
            "learning_rate": 0.05,
            "num_threads": 1,
            "verbose": -1,
            "seed": 0,
        }
        stop = lgb.early_stopping(TREE_PATIENCE, verbose=False)
        model = lgb.train(settings, lgb.Dataset(*train), MAX_TREES, [lgb.Dataset(*val)], callbacks=[stop])
        return np.asarray(model.predict(table.inputs, num_threads=1))

    return per_target(table, fit, math.inf)


def catboost(table: Table, seconds: float) -> Fit:
    from catboost import CatBoost

    def fit(train: tuple, val: tuple) -> np.ndarray:
        loss = "Logloss" if table.kinds[train[1].name] == "binary" else "RMSE"
        model = CatBoost({"loss_function": loss, "thread_count": 1, "allow_writing_files": False, "verbose": False})
        categories = list(table.inputs.select_dtypes("category"))
        model.fit(*train, cat_features=categories, eval_set=val, early_stopping_rounds=TREE_PATIENCE)
        return model.predict(table.inputs, thread_count=1)

    return per_target(table, fit, seconds)


def tabm(table: Table, seconds: float) -> Fit:
    """The package's default model and optimiser, without embeddings, with one output per target."""
    from tabm import TabM

    torch.manual_seed(0)
    torch.set_num_threads(1)
    started, binary = time.process_time(), table.kind == "binary"
    train, val = ((table.split == part).to_numpy(copy=True) for part in ("train", "val"))
    centre, scale = (
        (0, 1) if binary else (table.targets[train].mean().to_numpy(), table.targets[train].std().to_numpy())
    )
    x, y = normal_scores(table.inputs, train), torch.tensor((table.targets.to_numpy() - centre) / scale).float()
    model = TabM.make(n_num_features=x.shape[1], d_out=y.shape[1])
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.002, weight_decay=0.0003)
    loss = F.binary_cross_entropy_with_logits if binary else F.mse_loss

    @torch.no_grad()
    def predict(rows: torch.Tensor) -> np.ndarray:
        outputs = torch.cat([model.eval()(batch) for batch in rows.split(256)])
        return (outputs.sigmoid() if binary else outputs).mean(1).numpy() * scale + centre

    best, waited, kept = -math.inf, 0, {}
    while waited <= TABM_PATIENCE and time.process_time() - started < seconds:
        for batch in torch.from_numpy(np.flatnonzero(train))[torch.randperm(train.sum())].split(256):
            outputs = model.train()(x[batch])
            truth = y[batch, None].expand_as(outputs)
            optimizer.zero_grad()
            loss(outputs[~truth.isnan()], truth[~truth.isnan()]).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
        merit, waited = score(table.kind, table.targets[val], predict(x[val])) * (1 if binary else -1), waited + 1
        if merit > best:
            best, waited, kept = merit, 0, {name: value.clone() for name, value in model.state_dict().items()}
    model.load_state_dict(kept)
    return Fit(predict(x), cut_short=waited <= TABM_PATIENCE)


def normal_scores(inputs: pd.DataFrame, train: np.ndarray) -> torch.Tensor:
    """Numbers by their quantiles, with a little noise to break ties as in TabM's example; categories one-hot."""
    numbers = inputs.select_dtypes("number")
    noisy = numbers[train].to_numpy(float) + np.random.default_rng(0).normal(0, 1e-5, numbers[train].shape)
    quantiles = QuantileTransformer(n_quantiles=int(np.clip(len(noisy) // 30, 10, 1000)), output_distribution="normal")
    scores = np.nan_to_num(quantiles.set_params(subsample=None).fit(noisy).transform(numbers.to_numpy(float)))
    flags = [pd.get_dummies(column).to_numpy() for _, column in inputs.select_dtypes("category").items()]
    return torch.tensor(np.hstack([scores, *flags])).float()


MODELS = {model.__name__: model for model in (lightgbm, catboost, tabm)}


def measure(table: Table, model: str, seconds: float) -> dict[str, Any]:
    started = time.process_time()
    try:
        fit = MODELS[model](table, seconds)
    except TimeoutError:
        return {"skipped": f"needs more than {seconds:g} CPU seconds"}
    result: dict[str, Any] = {"cpu_seconds": round(time.process_time() - started, 1), "cut_short": fit.cut_short}
    for part in ("val", "test"):
        rows = (table.split == part).to_numpy()
        result[part] = round(score(table.kind, table.targets[rows], fit.predictions[rows]), 5)
    if table.targets.shape[1] <= MAX_LISTED:
        scores = target_scores(table.kind, table.targets[rows], fit.predictions[rows])
        result["test_per_target"] = {name: round(value, 5) for name, value in scores.items()}
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_table_arguments(parser)
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--seconds", type=float, default=80, help="CPU time per table for CatBoost and TabM")
    options = parser.parse_args()
    for source in chosen_sources(parser, options):
        for seed in range(options.seeds if source.is_resplit else 1):
            for model in options.models:
                record(source, seed, model, options.seconds, options.output)


def record(source: Source, seed: int, model: str, seconds: float, folder: Path) -> None:
    """Add a result to the folder's baselines.json, unless it is there."""
    path, key = folder / "baselines.json", source.split_name(seed)
    results = json.loads(path.read_text()) if path.exists() else {}
    if model not in results.setdefault(key, {}):
        result = results[key][model] = measure(as_table(source.data(seed)), model, seconds)
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(results, indent=1) + "\n")
        print(key, model, {name: value for name, value in result.items() if name != "test_per_target"}, flush=True)


if __name__ == "__main__":
    main()
