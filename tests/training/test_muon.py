from copy import deepcopy
from functools import partial
from unittest.mock import Mock

import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.training.optimisers import muon
from tests.helpers import flat, loader, quiet_trainer, tiny_data, tiny_model

SETTINGS = {"lr": 0.1, "weight_decay": 0.2}


def drawn(shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def descend(optimizer, seeds=range(3)):
    """The change of the optimiser's one parameter under random gradients."""
    (parameter,) = optimizer.param_groups[0]["params"]
    start = parameter.detach().clone()
    for seed in seeds:
        parameter.grad = torch.empty_like(parameter).copy_(drawn(parameter.numel(), seed).view(parameter.shape))
        optimizer.step()
        assert parameter.grad is not None
    return parameter.detach() - start


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="this torch has no Muon to compare with")
@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("shape", [(16, 40), (40, 16), (16, 4, 3, 3), (100, 16), (16, 12, 3, 3)])
def test_a_matrix_moves_as_under_torchs_muon(shape, fused):
    start = drawn(shape, 9)
    layout = torch.channels_last if len(shape) == 4 else torch.contiguous_format
    ours = mw.Muon([nn.Parameter(start.clone(memory_format=layout))], betas=(0.8, 0.999), fused=fused, **SETTINGS)
    theirs = torch.optim.Muon(
        [nn.Parameter(start.flatten(1).clone())], momentum=0.8, adjust_lr_fn="match_rms_adamw", **SETTINGS
    )
    assert_close(descend(ours).flatten(1), descend(theirs), rtol=0, atol=0.005)  # torch's is in bfloat16


@pytest.mark.parametrize("shape", [(), (40,), (15, 40), (40, 15)])
def test_the_rest_moves_as_under_adamw(shape):
    ours, theirs = (kind([nn.Parameter(drawn(shape, 9))], **SETTINGS) for kind in (mw.Muon, torch.optim.AdamW))
    assert torch.equal(descend(ours), descend(theirs))


def test_maximize_reverses_the_step():
    down, up = (mw.Muon([nn.Parameter(torch.zeros(16, 16))], maximize=flag) for flag in (False, True))
    assert torch.equal(descend(up), -descend(down))


@pytest.mark.parametrize("rank", [1, 5, 32])
def test_the_shortcut_for_wide_matrices_takes_the_same_step(rank, monkeypatch):
    matrices = drawn((2, 32, rank), 0) @ drawn((2, rank, 300), 1)
    short = muon._orthogonalised(matrices)
    assert muon._orthogonalised(matrices * torch.nan).isnan().all()
    monkeypatch.setattr(muon, "WIDE", 100)
    long = muon._orthogonalised(matrices)
    assert not torch.equal(short, long), "the shortcut was not taken"
    assert_close(short, long, rtol=0, atol=2e-4)


@pytest.mark.parametrize("rank", [1, 5, 64])
@pytest.mark.parametrize("dead_rows", [0, 0.7])
def test_the_shortcut_holds_for_many_matrices_and_with_dead_rows(rank, dead_rows, monkeypatch):
    matrices = drawn((40, 64, rank), 0) @ drawn((40, rank, 400), 1) * (torch.rand(40, 64, 1) >= dead_rows)
    short = muon._through_singular_values(matrices / torch.linalg.matrix_norm(matrices, keepdim=True))
    monkeypatch.setattr(muon, "WIDE", 100)
    assert_close(short, muon._orthogonalised(matrices), rtol=0, atol=1e-3)


@pytest.mark.parametrize("failure", [torch.linalg.LinAlgError, lambda gram: (gram[:, 0], gram * torch.nan)])
def test_the_step_survives_a_failure_of_lapack(failure, monkeypatch):
    matrices = drawn((2, 16, 100), 0)
    expected = muon._orthogonalised(matrices)
    monkeypatch.setattr(torch.linalg, "eigh", Mock(side_effect=failure))
    assert_close(muon._orthogonalised(matrices), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("columns", [16, 100])
def test_a_zero_gradient_moves_nothing(columns):
    parameter = nn.Parameter(torch.ones(16, columns))
    parameter.grad = torch.zeros(16, columns)
    mw.Muon([parameter], weight_decay=0).step()
    assert (parameter == 1).all()


def test_its_state_resumes_exactly():
    parameter = nn.Parameter(drawn((16, 40), 9))
    original = mw.Muon([parameter], fused=True, **SETTINGS)
    descend(original)
    resumed = mw.Muon([deepcopy(parameter)])
    resumed.load_state_dict(deepcopy(original.state_dict()))
    assert torch.equal(descend(resumed, [4]), descend(original, [4]))


def test_an_overflow_in_float16_never_reaches_a_matrix():
    def fit(optimizer):
        model = tiny_model(
            trunk=lambda: nn.Sequential(nn.Linear(3, 16), nn.Linear(16, 16)), feature_dim=16, optimizer=optimizer
        )
        start = flat(model)
        float16 = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=2.0**40))
        quiet_trainer(plugins=[float16], max_steps=1).fit(model, loader(*tiny_data(), 8))
        return flat(model) - start

    assert not fit(mw.Muon).any()
    with pytest.raises(ValueError, match="Leave out `fused`"):
        fit(partial(mw.Muon, fused=True))


@pytest.mark.parametrize("earlier", [torch.optim.Adam, torch.optim.AdamW])
def test_each_hook_runs_once_and_sees_every_gradient(earlier):
    layer, calls = nn.Linear(16, 16), []
    earlier(layer.parameters())
    optimizer = mw.Muon(layer.parameters())

    def hook(name, *_):
        calls.append((name, all(parameter.grad is not None for parameter in layer.parameters())))

    optimizer.register_step_pre_hook(partial(hook, "pre"))
    optimizer.register_step_post_hook(partial(hook, "post"))
    layer(drawn((4, 16), 0)).sum().backward()
    with register_optimizer_step_post_hook(partial(hook, "global")):
        optimizer.step()
    assert calls == [("pre", True), ("post", True), ("global", True)]
