"""Small networks and losses for a `ParticleModule`."""

from functools import partial

import torch
from lightning.pytorch import LightningDataModule
from torch import nn
from torch.utils.data import DataLoader

import mtl_mwgrad as mw

POINTS = torch.randn(32, 2, generator=torch.Generator().manual_seed(3))
SGD = partial(torch.optim.SGD, lr=0.05)


class Field(nn.Module):
    """Only the loss `slope` reaches `rate`, and only `fit` reaches the last bias."""

    def __init__(self, width=5):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(2, width), nn.Tanh())
        self.weight = nn.Parameter(torch.randn(width))
        self.bias = nn.Parameter(torch.randn(()))
        self.rate = nn.Parameter(torch.randn(()))

    def forward(self, points):
        return self.body(points) @ self.weight


def losses(network, points, target=1.0):
    fit = (network(points) + network.bias - points[:, 0].sin()).square().mean()
    points = points.detach().requires_grad_()
    (slope,) = torch.autograd.grad(network(points).sum(), points, create_graph=True)
    return {"fit": fit, "slope": 3 * (slope[:, 1] - network.rate * target).square().mean()}


def model(make_network=Field, losses=losses, cls=mw.ParticleModule, **arguments):
    torch.manual_seed(1)
    defaults = {"num_particles": 3, "temperature": 0.3, "update_weights_every": 2, "optimizer": SGD}
    return cls(make_network, losses, **defaults | arguments)


def batches(size=8, points=POINTS):
    return DataLoader(points, size)


class Points(LightningDataModule):
    def __init__(self, batch_size: int = 8):
        super().__init__()
        self.batch_size = batch_size

    def train_dataloader(self):
        return DataLoader(POINTS, self.batch_size, shuffle=True)

    def val_dataloader(self):
        return batches(5, POINTS[:13] + 0.1)

    def test_dataloader(self):
        return batches(5, POINTS[:11] - 0.1)
