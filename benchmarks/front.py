"""The front of `front.yaml` on Multi-Fashion, against a separate run of one network for each of its priorities.

Further flags go to every run. The hypervolume is the area of accuracies that some network reaches on both tasks.
"""

import json
import sys
from pathlib import Path

import yaml

from mtl_mwgrad.cli.main import main
from mtl_mwgrad.cli.settings.config_files import find_config


def trained(name: str, *flags: str) -> dict:
    """The test figures of a run, which is not repeated if it has finished."""
    root = Path("runs", "front", name)
    if not any(root.rglob("metrics.json")):
        configs = ["--config", "multi_fashion.yaml", "--config", "front.yaml"]
        main(["train", *configs, "--trainer.default_root_dir", str(root), *flags, *sys.argv[1:]])
    return json.loads(next(root.rglob("metrics.json")).read_text())


def hypervolume(points: list[list[float]], corner: float) -> float:
    area, reached = 0.0, corner
    for first, second in sorted(points, reverse=True):
        area += max(first - corner, 0) * max(second - reached, 0)
        reached = max(reached, second)
    return area


if __name__ == "__main__":
    priorities = yaml.safe_load(find_config("front.yaml").read_text())["model"]["priorities"]
    reports = {"one run": trained("together")["particles"]}
    reports["separate runs"] = [
        trained(str(index), "--model.priorities", json.dumps([own]), "--seed_everything", str(1 + index))
        for index, own in enumerate(priorities)
    ]
    for name, own in reports.items():
        points = [[task["accuracy"] for task in report["tasks"].values()] for report in own]
        print(f"{name}: {', '.join(f'{100 * first:.1f} / {100 * second:.1f}' for first, second in points)}")
        print(f"  hypervolume from 0: {hypervolume(points, 0):.4f}; from 50%: {hypervolume(points, 0.5):.4f}")
