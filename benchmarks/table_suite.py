"""The table recipe with its defaults on folders of tables, beside the stored baselines.

`table_sources.py` describes the folders. Runs that are already in the output's runs.json are kept, so it can be stopped
and repeated; delete a run there to measure it again. While tuning, pass `--split val`, which records nothing.
"""

import argparse
import json
import logging
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import seed_everything
from table_report import write_report
from table_sources import Source, add_table_arguments, as_table, chosen_sources, score

import mtl_mwgrad as mw

COVERAGE = 0.9
#: What each variant changes in the recipe's model. The last two take the method apart.
VARIANTS = {
    "mwgrad": lambda: {},
    "ensemble": lambda: {"estimator": mw.Independent(), "weighting": mw.Uniform()},
    "without normalisation": lambda: {"normalize_gradients": False},
    "without weight rule": lambda: {"weighting": mw.Uniform(), "normalize_gradients": True},
}
QUIET = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)

#: The trial is the same in every run on one split, so it is made once. Per split, its recipe and its CPU seconds.
_recipes: dict[str, tuple[mw.TableRecipe, float]] = {}


def recipe_for(source: Source, seed: int) -> tuple[mw.TableRecipe, float]:
    if (key := source.split_name(seed)) not in _recipes:
        started = time.process_time()
        _recipes[key] = mw.TableRecipe(source.data(seed)), time.process_time() - started
    return _recipes[key]


def run(source: Source, seed: int, variant: str, split: str) -> dict[str, Any]:
    recipe, trial_seconds = recipe_for(source, seed)
    started = time.process_time()
    seed_everything(seed, verbose=False)
    model = recipe.model(**VARIANTS[variant]())
    recipe.trainer(accelerator="cpu", **QUIET).fit(model, recipe.data)
    about = {
        "recipe": recipe.name,
        "log_targets": len(recipe.data.log_targets or []),
        "scales_inputs": recipe.input_scales is not None,
        "components": recipe.data.components or 0,
        "cpu_seconds": round(trial_seconds + time.process_time() - started),
    }
    identity = {"table": source.name, "collection": source.collection, "split": source.split_name(seed)}
    return identity | {"variant": variant, "seed": seed} | evaluate(model, recipe.data, split) | about


def evaluate(model: mw.MWGraDModule, data: mw.TableDataModule, split: str) -> dict[str, Any]:
    """The score, and the mean coverage and size of the sets, or of the intervals in their targets' deviations."""
    table, batches = as_table(data), data.dataset(split).inputs.split(4096)
    targets = table.targets[table.split == split]
    means = [torch.stack([mean.reshape(len(x), -1)[:, -1] for mean in model.eval()(x).values()], 1) for x in batches]
    # A task with fewer validation labels has no set at this coverage.
    labels = table.targets[table.split == "val"].count()
    names = [name for name in targets if labels[name] >= round(COVERAGE / (1 - COVERAGE)) and targets[name].count()]
    regions, hits, sizes = [model.intervals(x, COVERAGE, names) for x in batches if names], [], []
    for name in names:
        known = targets[name].notna().to_numpy()
        truth = targets[name].to_numpy()[known]
        if table.kinds[name] == "binary":
            sets = torch.cat([batch[name] for batch in regions]).numpy()[known]
            hit, size = sets[np.arange(len(truth)), truth.astype(int)], sets.sum(1)
        else:
            lower, upper = (torch.cat([batch[name][end] for batch in regions]).numpy()[known] for end in (0, 1))
            hit, size = (lower <= truth) & (truth <= upper), (upper - lower) / truth.std()
        hits.append(hit.mean())
        sizes += [size.mean()] if table.kinds[name] == table.kind else []
    figures = {"score": score(table.kind, targets, torch.cat(means).detach().numpy())}
    figures |= {"coverage": np.mean(hits), "size": np.mean(sizes)} if names else {}
    return {"kind": table.kind} | {key: round(float(value), 5) for key, value in figures.items()}


def record(source: Source, seed: int, variant: str, folder: Path) -> None:
    """Add a run to the folder's runs.json, unless it is there."""
    path = folder / "runs.json"
    runs = json.loads(path.read_text()) if path.exists() else []
    if not any((done["table"], done["variant"], done["seed"]) == (source.name, variant, seed) for done in runs):
        runs.append(run(source, seed, variant, "test"))
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text("[\n" + ",\n".join(map(json.dumps, runs)) + "\n]\n")
        print(*runs[-1].values(), flush=True)


def silence() -> None:
    for name in ("mtl_mwgrad", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_table_arguments(parser)
    parser.add_argument("--variants", nargs="+", choices=list(VARIANTS), default=["mwgrad"])
    parser.add_argument("--split", choices=["test", "val"], default="test")
    options = parser.parse_args()
    silence()
    for source in chosen_sources(parser, options):
        for seed in range(options.seeds):
            for variant in options.variants:
                if options.split == "test":
                    record(source, seed, variant, options.output)
                else:
                    print(*run(source, seed, variant, "val").values(), flush=True)
    if options.split == "test":
        write_report(options.output)


if __name__ == "__main__":
    main()
