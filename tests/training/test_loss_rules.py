"""UW, FAMO, DWA and the geometric mean, against TorchJD's scalarizers used by hand."""

from copy import deepcopy

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.nn import functional as F
from torch.testing import assert_close
from torchjd import scalarization

import mtl_mwgrad as mw
from tests.helpers import flat, loader, quiet_trainer, saved, tiny_data, tiny_model, whole_batches

every_rule = pytest.mark.parametrize("name", ["UW", "FAMO", "DWA", "GeometricMean"])


@every_rule
def test_the_trunk_moves_as_under_torchjds_scalarizer(name):
    (x, y), model = tiny_data(16), tiny_model("ensemble", weighting=mw.TorchJD(name), num_particles=1)
    ensemble = deepcopy(model.ensemble)
    quiet_trainer(max_epochs=4).fit(model, loader(x, y))

    def losses(rows):
        features = ensemble.features(x[rows])
        outputs = [ensemble.head_outputs(index, features, x[rows], None)[0] for index in range(2)]
        return torch.stack([F.cross_entropy(logits, y[task][rows]) for logits, task in zip(outputs, y, strict=True)])

    rule = getattr(scalarization, name)(*([2] if name in ("UW", "FAMO") else []))
    optimizers = [torch.optim.SGD(ensemble.parameters(), 0.1)]
    optimizers += [torch.optim.Adam(rule.parameters(), 0.025)] if name == "UW" else []
    for _ in range(4):
        for rows in torch.arange(16).split(8):
            before = losses(rows)
            before.sum().backward(inputs=list(ensemble.heads.parameters()), retain_graph=True)
            rule(before).backward(inputs=[*ensemble.trunks.parameters(), *rule.parameters()])
            for optimizer in optimizers:
                optimizer.step()
                optimizer.zero_grad()
            if name == "FAMO":
                rule.update(losses(rows))
        if name == "DWA":
            rule.step()
    assert_close(flat(model.ensemble), flat(ensemble), rtol=0, atol=1e-6)


@every_rule
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_resumed_run_is_the_uninterrupted_one(name):
    batch = tiny_data(8)
    whole, resumed = (tiny_model(weighting=mw.TorchJD(name)) for _ in range(2))
    keep = ModelCheckpoint(".", "{step}", save_top_k=-1)
    quiet_trainer(max_epochs=5, enable_checkpointing=True, callbacks=[keep]).fit(whole, whole_batches(batch, batch))
    quiet_trainer(max_epochs=5).fit(resumed, whole_batches(batch, batch), ckpt_path="step=6.ckpt", weights_only=True)
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_the_state_follows_the_tasks_names():
    model, trainer = tiny_model(weighting=mw.TorchJD("UW")), quiet_trainer()
    trainer.fit(model, loader(*tiny_data()))
    swapped = tiny_model(weighting=mw.TorchJD("UW"), tasks={"b": mw.Classification(2), "a": mw.Classification(3)})
    swapped.load_state_dict(torch.load(saved(trainer), weights_only=True)["state_dict"])
    losses = torch.ones(2)
    assert_close(swapped.flow.weighting.loss_rule(losses, 0).flip(0), model.flow.weighting.loss_rule(losses, 0))


def test_a_task_without_labels_keeps_its_last_loss():
    rule = mw.TorchJD("GeometricMean").loss_rule
    assert rule(torch.tensor([4, torch.nan]), 0).tolist() == pytest.approx([0.5, 0.5])
    assert rule(torch.tensor([torch.nan, 1]), 0).tolist() == pytest.approx([0.25, 1])


@every_rule
def test_a_zero_loss_is_served_and_a_negative_one_refused(name):
    rule = mw.TorchJD(name).loss_rule
    assert rule(torch.tensor([0.0, 1]), 0).isfinite().all()
    with pytest.raises(ValueError, match=f"{name} needs losses that are not negative"):
        rule(torch.tensor([-1.0, 1]), 0)


def test_wrong_options_and_sampling_are_refused():
    with pytest.raises(ValueError, match="Wrong options for TorchJD's FAMO"):
        tiny_model(weighting=mw.TorchJD("FAMO", {"rate": 1})).flow.prepare()
    with pytest.raises(ValueError, match="known only up to a constant"):
        mw.sample([mw.Energy(lambda x: x.sum(1))], torch.randn(3, 2), weighting=mw.TorchJD("UW"))
