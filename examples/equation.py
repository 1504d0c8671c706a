"""Finds the diffusivity k in the heat equation u_t = k u_xx from 40 noisy readings. The true k is 0.3."""

import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import nn
from torch.utils.data import DataLoader

from mtl_mwgrad import ParticleModule

READ_AT = torch.rand(40, 2, generator=torch.Generator().manual_seed(0))  # each row is (x, t)
NOISE = 0.02 * torch.randn(40, generator=torch.Generator().manual_seed(1))
READINGS = torch.sin(torch.pi * READ_AT[:, 0]) * torch.exp(-0.3 * torch.pi**2 * READ_AT[:, 1]) + NOISE


class Temperature(nn.Module):
    def __init__(self, width=32):
        super().__init__()
        self.u = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1))
        self.k = nn.Parameter(torch.rand(()))  # each particle starts from another guess

    def forward(self, points):
        x = points[:, 0]
        return x * (1 - x) * self.u(points)[:, 0]  # so that both ends stay at 0


def derivatives(values, points):
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0].unbind(1)


def losses(network, points):
    u_x, u_t = derivatives(network(points.requires_grad_()), points)
    residual = u_t - network.k * derivatives(u_x, points)[0]
    misfit = network(READ_AT.to(points)) - READINGS.to(points)
    return {"equation": residual.square().mean(), "readings": misfit.square().mean()}


class Points(LightningDataModule):
    def train_dataloader(self):
        return DataLoader(torch.rand(250, 64, 2), batch_size=None)

    def val_dataloader(self):
        return DataLoader(torch.cartesian_prod(*[torch.linspace(0, 1, 16)] * 2), batch_size=256)

    test_dataloader = val_dataloader


if __name__ == "__main__":
    torch.manual_seed(0)
    model = ParticleModule(Temperature, losses, num_particles=4)
    Trainer(max_epochs=4, logger=False, enable_checkpointing=False).fit(model, Points())
    k = torch.stack([model.network(index).k for index in range(4)]).detach()
    print(f"k = {k.mean():.4f} ± {k.std():.4f}")
