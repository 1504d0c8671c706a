"""Which texts to label next: those on which the particles of a trained model disagree most.

    mwgrad train --config examples/text.yaml --data.path goemotions.parquet
    python examples/text.py runs/text/version_0/checkpoints/best.ckpt comments.txt

The second file has one text per line.
"""

import sys
from pathlib import Path

import mtl_mwgrad as mw


def main(checkpoint: str, texts_file: str, count: int = 10) -> None:
    texts = Path(texts_file).read_text(encoding="utf-8").splitlines()
    predictions = mw.load(checkpoint).predict(texts)
    disagreement = sum(prediction.model_uncertainty for prediction in predictions.values())
    for row in disagreement.argsort(descending=True)[:count]:
        task = max(predictions, key=lambda name: predictions[name].model_uncertainty[row])
        print(f"{disagreement[row]:.3f} nats, most on {task}: {texts[row]}")


if __name__ == "__main__":
    main(*sys.argv[1:3])
