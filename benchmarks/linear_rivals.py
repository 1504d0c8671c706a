"""The default recipe beside ridge regression, on tables where that is strong: logs of ids, and spectra.

`table_sources.py` describes the folders. With `--split val`, learnt embeddings of the ids compete too, alone and beside
the ids' effects. They stop at their best epoch on those very rows, which favours them.
"""

import argparse

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from table_sources import SPLITS, Source, Table, add_table_arguments, as_table, chosen_sources, score
from table_suite import recipe_for, run, silence
from torch import nn

import mtl_mwgrad as mw


def ids_of(source: Source, data: mw.TableDataModule) -> np.ndarray:
    """(rows, columns of ids) as codes, in the order of `as_table`."""
    names = [column.name for column in data.schema.inputs if column.kind == "id"]
    parts = data._prepared().parts
    frame = pd.read_csv(source.arguments["path"]).iloc[np.argsort(parts, kind="stable")]
    return np.array([frame[name].factorize()[0] for name in names]).reshape(len(names), len(frame)).T


def ridge(table: Table, ids: np.ndarray, split: str) -> float:
    """On one-hot ids, with the penalty that validation prefers. Else on the numbers, with that of leave-one-out."""
    train, val, scored = ((table.split == part).to_numpy() for part in (*SPLITS[:2], split))
    if ids.size:
        inputs = sparse.csr_matrix(OneHotEncoder().fit_transform(ids))
        models = [Ridge(alpha).fit(inputs[train], table.targets[train]) for alpha in (0.5, 1, 2, 3, 5, 10, 20, 50)]
        model = min(models, key=lambda own: score(table.kind, table.targets[val], own.predict(inputs[val])))
    else:
        inputs = StandardScaler().fit(table.inputs[train]).transform(table.inputs).astype(float)
        model = RidgeCV(np.logspace(-8, 3, 23), alpha_per_target=True).fit(inputs[train], table.targets[train])
    return score(table.kind, table.targets[scored], model.predict(inputs[scored]))


def embeddings(table: Table, ids: np.ndarray, with_effects: bool, decay: float) -> float:
    """An MLP on embeddings of 16 and their product, with a tenth of the ids hidden in each batch."""
    torch.manual_seed(0)
    train, val = (torch.tensor(np.flatnonzero(table.split == part)) for part in SPLITS[:2])
    codes, labels = torch.tensor(ids + np.r_[0, ids.max(0)[:-1].cumsum()] + np.arange(ids.shape[1])), table.targets
    effects = torch.tensor(table.inputs.to_numpy("float32")) * with_effects
    targets = torch.tensor(((labels - labels.mean()) / labels.std()).to_numpy("float32"))
    vectors, width = nn.Embedding(int(codes.max()) + 1, 16), 16 * (ids.shape[1] + 1) + effects.shape[1]
    nn.init.normal_(vectors.weight, std=0.01)
    network = nn.Sequential(nn.Linear(width, 128), nn.SiLU(), nn.Linear(128, targets.shape[1]))
    groups = [{"params": vectors.parameters(), "weight_decay": decay}, {"params": network.parameters()}]
    optimizer, scores = torch.optim.AdamW(groups, lr=0.003), []

    def outputs(rows: torch.Tensor, hidden: float) -> torch.Tensor:
        own = vectors(codes[rows]) * (torch.rand(len(rows), ids.shape[1], 1) >= hidden)
        return network(torch.cat([own.flatten(1), own.prod(1), effects[rows]], 1))

    for _ in range(6):
        for rows in train[torch.randperm(len(train))].split(256):
            optimizer.zero_grad()
            (outputs(rows, 0.1) - targets[rows]).square().mean().backward()
            optimizer.step()
        predicted = outputs(val, 0).detach().numpy() * labels.std().to_numpy() + labels.mean().to_numpy()
        scores.append(score(table.kind, labels.iloc[val.numpy()], predicted))
    return min(scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_table_arguments(parser)
    parser.add_argument("--split", choices=["test", "val"], default="test")
    options = parser.parse_args()
    silence()
    for source in chosen_sources(parser, options):
        rows = []
        for seed in range(options.seeds):
            ours, data = run(source, seed, "mwgrad", options.split), recipe_for(source, seed)[0].data
            table, ids = as_table(data), ids_of(source, data)
            rows.append({"MWGraD": ours["score"], "ridge": ridge(table, ids, options.split)})
            for name in ("embeddings", "both") if ids.size and options.split == "val" else ():
                rows[-1][name] = min(embeddings(table, ids, name == "both", decay) for decay in (0.01, 1, 5))
            print(source.name, seed, ours["recipe"], ours["components"], rows[-1], flush=True)
        print(source.name, pd.DataFrame(rows).agg(["mean", "std"]).round(4), sep="\n")


if __name__ == "__main__":
    main()
