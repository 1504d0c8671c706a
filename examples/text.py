"""GoEmotions' 28 labels on a frozen sentence encoder, beside logistic regression on the same embeddings.

    pip install transformers scikit-learn ".[plots,tables]"
    python examples/text.py goemotions.parquet

The table has the columns `text` and `split` (train, val or test), and one of zeros and ones for each label.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Trainer, seed_everything
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, roc_auc_score
from torch import Tensor, nn
from torch.utils.data import DataLoader
from transformers import AutoModel, AutoTokenizer

import mtl_mwgrad as mw

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"


class Sentences(nn.Module):
    """The backbone: texts to their mean token. As it is frozen, it embeds each text only once."""

    feature_dim = 384

    def __init__(self) -> None:
        super().__init__()
        self.tokenizer, self.network = AutoTokenizer.from_pretrained(ENCODER), AutoModel.from_pretrained(ENCODER)
        self.known: dict[str, Tensor] = {}

    @torch.no_grad()
    def forward(self, texts: list[str]) -> Tensor:
        new = sorted(set(texts).difference(self.known), key=lambda text: (len(text), text))  # little padding
        for chunk in (new[start : start + 32] for start in range(0, len(new), 32)):
            tokens = self.tokenizer(chunk, padding=True, truncation=True, max_length=64, return_tensors="pt")
            tokens = tokens.to(self.network.device)
            summed = (self.network(**tokens).last_hidden_state * tokens["attention_mask"][..., None]).sum(1)
            self.known.update(zip(chunk, nn.functional.layer_norm(summed, (self.feature_dim,)), strict=True))
        return torch.stack([self.known[text] for text in texts]).to(self.network.device)


def make_trunk() -> nn.Module:
    return nn.Sequential(nn.Dropout(0.3), nn.Linear(384, 256), nn.SiLU(), nn.Dropout(0.3))


def make_model(labels: list[str]) -> mw.MWGraDModule:
    return mw.MWGraDModule(
        make_trunk,
        {label: mw.Binary() for label in labels},
        feature_dim=256,
        backbone=Sentences,
        freeze_backbone=True,
        temperature=1e-4,
        gram_space="features",
        normalize_gradients=True,
        optimizer=partial(torch.optim.AdamW, lr=0.004, weight_decay=0.1),
        lr_scheduler=mw.WarmupLinearDecay,
    )


def loader(rows: pd.DataFrame, labels: list[str], shuffle: bool = False) -> DataLoader:
    texts, targets = rows["text"].tolist(), torch.tensor(rows[labels].to_numpy())

    def collate(picks: list[int]) -> tuple[list[str], dict[str, Tensor]]:
        return [texts[pick] for pick in picks], dict(zip(labels, targets[picks].T, strict=True))

    return DataLoader(range(len(rows)), batch_size=128, shuffle=shuffle, collate_fn=collate)


def logistic_regression(x: dict[str, np.ndarray], y: dict[str, np.ndarray]) -> np.ndarray:
    """The test probabilities, at the penalty that validation prefers."""

    def fitted(strength: float) -> dict[str, np.ndarray]:
        models = [LogisticRegression(C=strength, max_iter=500).fit(x["train"], own) for own in y["train"].T]
        return {split: np.stack([own.predict_proba(x[split])[:, 1] for own in models], 1) for split in ("val", "test")}

    return max(map(fitted, (0.001, 0.003, 0.01, 0.03)), key=lambda own: roc_auc_score(y["val"], own["val"]))["test"]


def draw(aurocs: pd.DataFrame, path: Path) -> None:
    figure = Figure((7, 6), layout="constrained")
    axes, ordered = figure.subplots(), aurocs.sort_values("MWGraD")
    for name, marker in zip(ordered, "ox", strict=True):
        axes.plot(ordered[name], ordered.index, marker, label=f"{name}, mean {ordered[name].mean():.3f}")
    axes.set_xlabel("test AUROC")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=90)


def main(table: Path, output: Path) -> None:
    seed_everything(0)
    frame = pd.read_parquet(table)
    labels, parts = [name for name in frame if name not in ("text", "split")], dict(list(frame.groupby("split")))
    model = make_model(labels)
    x = {split: model.backbone(rows["text"].tolist()).numpy() for split, rows in parts.items()}
    y = {split: rows[labels].to_numpy() for split, rows in parts.items()}
    trainer = Trainer(max_epochs=10, default_root_dir=output, check_val_every_n_epoch=5)
    trainer.fit(model, loader(parts["train"], labels, shuffle=True), loader(parts["val"], labels))

    answers = model.predict(parts["test"]["text"].tolist())
    ours = torch.stack([answer.mean[:, 1] for answer in answers.values()], 1).numpy()
    aurocs = pd.DataFrame(index=labels)
    for name, shares in {"MWGraD": ours, "logistic regression": logistic_regression(x, y)}.items():
        aurocs[name] = roc_auc_score(y["test"], shares, average=None)
        f1 = f1_score(y["test"], shares > 0.5, average="macro")
        print(f"{name}: AUROC {aurocs[name].mean():.4f}, macro F1 {f1:.4f}")
    draw(aurocs, output / "aurocs.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", type=Path)
    parser.add_argument("--output", type=Path, default=Path("runs/text"))
    main(**vars(parser.parse_args()))
