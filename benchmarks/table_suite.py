"""`mwgrad train` with its defaults on a folder of tables, beside its plain ensemble and the stored baselines.

The folder is laid out as for `table_baselines.py`. Finished runs are kept under --runs, so it can be stopped and
repeated. While tuning, pass `--split val`: the runs themselves never see the test rows.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from table_baselines import read, score
from table_report import write_report

import mtl_mwgrad as mw

COVERAGE = 0.9
#: The flags of each variant. The last two take the method apart.
VARIANTS = {
    "mwgrad": [],
    "ensemble": ["--config", "methods/ensemble.yaml"],
    "without normalisation": ["--model.normalize_gradients", "false"],
    "without weight rule": ["--model.weighting", "Uniform", "--model.normalize_gradients", "true"],
}


def train(folder: Path, entry: dict[str, Any], flags: list[str], root: Path) -> dict[str, Any]:
    """A run's recipe, checkpoint and cost from start to exit. Linux counts this process's memory as a floor."""
    if not (done := root / "done.json").exists():
        data = {"path": str(folder / entry["file"]), "targets": dict.fromkeys(entry["targets"], entry["kind"])}
        config = {"data": {"class_path": "mtl_mwgrad.TableDataModule", "init_args": data | {"split_column": "split"}}}
        root.mkdir(parents=True, exist_ok=True)
        (root / "table.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
        command = [sys.executable, "-m", "mtl_mwgrad", "train", "--config", str(root / "table.yaml"), *flags]
        command += ["--trainer.default_root_dir", str(root), "--trainer.limit_test_batches", "0"]
        started = time.perf_counter()
        with (root / "log.txt").open("w") as log:
            _, status, usage = os.wait4(subprocess.Popen(command, stdout=log, stderr=log).pid, 0)
        if status:
            raise SystemExit(f"A run failed: see {root / 'log.txt'}.")
        cost = {"seconds": time.perf_counter() - started, "cpu_seconds": usage.ru_utime + usage.ru_stime}
        done.write_text(json.dumps({key: round(own) for key, own in (cost | {"mib": usage.ru_maxrss / 2**10}).items()}))
    run = max(root.glob("*/version_*"))
    about = {"recipe": yaml.safe_load((run / "config.yaml").read_text())["recipe"], **json.loads(done.read_text())}
    return about | {"checkpoint": run / "checkpoints" / "best.ckpt"}


def evaluate(checkpoint: Path, folder: Path, name: str, split: str) -> dict[str, float]:
    """The score, and the mean coverage and size of the sets, or of the intervals in their targets' deviations."""
    table, model = read(folder, name), mw.load(checkpoint)
    inputs, targets = table.inputs[table.split == split], table.targets[table.split == split]
    batches = model.ensemble.encoder.encode(inputs).split(4096)
    means = [
        torch.stack([own.mean.reshape(len(x), -1)[:, -1] for own in model.predict(x).values()], 1) for x in batches
    ]
    # A task with fewer validation labels has no set at this coverage.
    labels = table.targets[table.split == "val"].count()
    names = [own for own in targets if labels[own] >= round(COVERAGE / (1 - COVERAGE)) and targets[own].count()]
    regions, hits, sizes = [model.intervals(x, COVERAGE, names) for x in batches], [], []
    for own in names:
        known = targets[own].notna().to_numpy()
        truth = targets[own].to_numpy()[known]
        if table.kind == "binary":
            sets = torch.cat([batch[own] for batch in regions]).numpy()[known]
            hit, size = sets[np.arange(len(truth)), truth.astype(int)], sets.sum(1)
        else:
            lower, upper = (torch.cat([batch[own][end] for batch in regions]).numpy()[known] for end in (0, 1))
            hit, size = (lower <= truth) & (truth <= upper), (upper - lower) / truth.std()
        hits.append(hit.mean())
        sizes.append(size.mean())
    figures = {
        "score": score(table.kind, targets, torch.cat(means).numpy()),
        "coverage": np.mean(hits),
        "size": np.mean(sizes),
    }
    return {key: round(float(value), 5) for key, value in figures.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tables", nargs="+", help="by default all")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--one_seed", nargs="*", default=[], metavar="TABLE", help="large tables")
    parser.add_argument("--ablate", nargs="*", default=[], metavar="TABLE", help="take the method apart on these")
    parser.add_argument("--split", choices=["test", "val"], default="test")
    parser.add_argument("--runs", type=Path, default=Path("runs/tables"))
    parser.add_argument("--output", type=Path, default=Path("results/tables"), help="it holds baselines.json")
    options = parser.parse_args()
    entries, recipes, runs = json.loads((options.folder / "targets.json").read_text()), {}, []
    for seed in range(options.seeds):
        for variant, flags in VARIANTS.items():
            for name in options.tables or entries:
                if (seed and name in options.one_seed) or (
                    variant.startswith("without") and name not in options.ablate
                ):
                    continue
                # The trial is the same in every run on a table, so only the first takes it.
                own = [*flags, "--seed_everything", str(seed), "--recipe", recipes.get(name, "auto")]
                run = train(
                    options.folder, entries[name], own, options.runs / f"{name}-{variant}-{seed}".replace(" ", "_")
                )
                recipes[name], about = run["recipe"], {"table": name, "kind": entries[name]["kind"], "variant": variant}
                runs.append(
                    about | {"seed": seed} | evaluate(run.pop("checkpoint"), options.folder, name, options.split) | run
                )
                print(*runs[-1].values(), flush=True)
    if options.split == "test":
        (options.output / "runs.json").write_text("[\n" + ",\n".join(map(json.dumps, runs)) + "\n]\n")
        write_report(options.output)


if __name__ == "__main__":
    main()
