"""How much a benchmark checkpoint's particles disagree, on its test overlays and on the same turned on their side."""

import argparse
from pathlib import Path

import torch
from torchmetrics.functional.classification import binary_auroc

import mtl_mwgrad as mw
from mtl_mwgrad.checkpoints.checkpoint_format import read


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", nargs="+", type=Path)
    parser.add_argument("--size", type=int, default=5000, help="overlays")
    options = parser.parse_args()
    for path in options.checkpoints:
        model = mw.load(path)
        data = getattr(mw, read(path)["recipe"]["data"]["class_path"].rpartition(".")[2])()
        images, _ = data.dataset("test").batch(torch.arange(options.size), 0)
        with torch.no_grad():
            usual, turned = ([model.ensemble.outputs(x) for x in own.split(250)] for own in (images, images.mT.flip(2)))
        for name, task in model.tasks.items():
            outputs = [torch.cat([batch[name] for batch in own], 1) for own in (usual, turned)]
            votes, doubts = outputs[0].argmax(2), [task.predict(own).model_uncertainty for own in outputs]
            detection = binary_auroc(torch.cat(doubts) / 3, torch.arange(2).repeat_interleave(options.size))
            print(
                f"{path}, {name}: not unanimous on {(votes != votes[0]).any(0).float().mean():.1%}; mutual information "
                f"{doubts[0].mean():.4f} nats, turned {doubts[1].mean():.4f}; telling them apart: AUROC {detection:.3f}"
            )


if __name__ == "__main__":
    main()
