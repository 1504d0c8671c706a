"""Your own trunk and tasks, with missing labels: `python examples/own_model.py`."""

from functools import partial

import torch
from lightning.pytorch import Trainer, seed_everything
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torchmetrics import CosineSimilarity, Metric

from mtl_mwgrad import Classification, MWGraDModule, Regression, Task


def make_trunk() -> nn.Module:
    return nn.Sequential(nn.Linear(3, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU())


class Direction(Task):
    """A task of your own: a direction in the plane."""

    def make_head(self, feature_dim: int) -> nn.Module:
        return nn.Linear(feature_dim, 2)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return 1 - torch.cosine_similarity(outputs, targets)

    def make_metrics(self) -> dict[str, Metric]:
        return {"cosine": CosineSimilarity(reduction="mean")}


def simulated(size: int) -> DataLoader:
    x = torch.randn(size, 3)
    kind = x.argmax(1).masked_fill(torch.rand(size) < 0.3, -100)  # -100 is a missing label
    mass = 4000 + 500 * x[:, 0] + 50 * torch.randn(size)
    rows = [(x[i], {"kind": kind[i], "mass": mass[i], "heading": x[i, 1:]}) for i in range(size)]
    return DataLoader(rows, batch_size=64)


if __name__ == "__main__":
    seed_everything(0)
    tasks = {"kind": Classification(3, ["ant", "bee", "fly"]), "mass": Regression(), "heading": Direction()}
    model = MWGraDModule(make_trunk, tasks, feature_dim=64, optimizer=partial(torch.optim.AdamW, lr=0.005))
    trainer = Trainer(max_epochs=5, default_root_dir="runs/own_model", log_every_n_steps=10)
    trainer.fit(model, simulated(2000), simulated(200))
    trainer.test(model, simulated(500))

    mass = model.predict(torch.tensor([[1.0, 0.0, 0.0]]))["mass"]
    print(f"mass: {mass.mean.item():.0f} ± {(mass.data_uncertainty + mass.model_uncertainty).sqrt().item():.0f}")
