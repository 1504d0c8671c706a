"""What works with any LightningModule."""

import csv
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.tuner import Tuner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.optim import lr_scheduler
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import mtl_mwgrad as mw
from tests.helpers import PLANTS, flat, loader, quiet_trainer, saved, tiny_backbone, tiny_data, tiny_model, tiny_trunk

ADAM = partial(torch.optim.AdamW, lr=0.03)
X, TARGETS = tiny_data()
BATCHES = loader(X, TARGETS)


def normed():
    return nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(0.1).eval())


def rate(trainer):
    return trainer.optimizers[0].param_groups[0]["lr"]


def test_averaged_weights_keep_the_targets_scale_the_tables_codes_and_the_critic():
    def fitted(*averaging):
        data = mw.TableDataModule(PLANTS, {"height": "regression", "habit": "classification"})
        trunk = partial(mw.MLP, **data.encoder.trunk_arguments, feature_dim=4)
        tasks, critic = data.tasks | {"height": mw.Regression()}, mw.Critic(hidden=2, projection_dim=3)
        model, trainer = (
            tiny_model(trunk=trunk, tasks=tasks, estimator=critic),
            quiet_trainer(max_epochs=2, callbacks=list(averaging)),
        )
        trainer.fit(model, data)
        return model, mw.load(saved(trainer), trust=True)

    (plain, _), (averaged, stored) = fitted(), fitted(callbacks.EMAWeightAveraging(decay=0.7))
    assert not torch.allclose(flat(averaged), flat(plain))
    assert_close(stored.predict(PLANTS), averaged.predict(PLANTS), equal_nan=True)
    assert_close(stored.intervals(PLANTS, 0.5), averaged.intervals(PLANTS, 0.5))
    for model in (averaged, stored):
        assert_close(model.flow.state_dict(), plain.flow.state_dict(), rtol=0, atol=0)
        assert_close(model.tasks["height"].state_dict(), plain.tasks["height"].state_dict())
        assert torch.equal(model.ensemble.encoder.slots, plain.ensemble.encoder.slots)


def test_neither_a_second_fit_nor_a_resumed_one_measures_the_targets_anew():
    model = tiny_model(tasks={"mass": mw.Regression(), "idle": mw.Regression()})
    quiet_trainer().fit(model, loader(X, dict.fromkeys(["mass", "idle"], 4000 + 500 * X[:, 0])))
    trainer = quiet_trainer()
    with pytest.warns(UserWarning, match="'idle' saw no label"):
        trainer.fit(model, loader(X, {"mass": 4 + X[:, 0]}))
    quiet_trainer(max_epochs=2).fit(model, loader(X, {"mass": X[:, 0], "idle": X[:, 0] + 7}), ckpt_path=saved(trainer))
    centres = [task.mean_and_std[0] for task in model.tasks.values()]
    assert centres == pytest.approx([4000 + 500 * X[:, 0].mean().item()] * 2)


def test_parameters_may_thaw_before_the_first_step():
    model = tiny_model(trunk=lambda: tiny_trunk().requires_grad_(False))
    before, thaw = (
        flat(model.ensemble.trunks),
        callbacks.LambdaCallback(on_train_start=lambda *_: model.requires_grad_()),
    )
    quiet_trainer(callbacks=thaw).fit(model, BATCHES)
    assert (flat(model.ensemble.trunks) != before).all()


@pytest.mark.parametrize("method", ["mwgrad_blob", "mwgrad_nn"])
def test_parameters_that_thaw_move_and_resume(method):
    def thaw(trainer, model):
        model.requires_grad_(True) if trainer.current_epoch == 1 else None

    def fitted(epochs, path=None):
        model = tiny_model(
            method, trunk=lambda: nn.Sequential(tiny_backbone().requires_grad_(False), tiny_trunk()), optimizer=ADAM
        )
        trainer = quiet_trainer(max_epochs=epochs, callbacks=[callbacks.LambdaCallback(on_train_epoch_start=thaw)])
        trainer.fit(model, BATCHES, ckpt_path=path)
        return model, saved(trainer, f"{epochs}.ckpt")

    (frozen, _), (thawed, path) = fitted(1), fitted(2)
    assert (flat(thawed.ensemble.trunks[2][0]) != flat(frozen.ensemble.trunks[2][0])).all()
    assert_close(fitted(3, path)[0].state_dict(), fitted(3)[0].state_dict())


def test_a_backbone_that_thaws_gets_its_lower_rate_and_resumes():
    def thaw(trainer, model):
        model.requires_grad_(True) if trainer.current_epoch == 1 else None

    def fitted(epochs, path=None):
        model = tiny_model(backbone=tiny_backbone, freeze_backbone=True, optimizer=ADAM)
        model.optimization.backbone_lr_factor = 1e-3
        trainer = quiet_trainer(max_epochs=epochs, callbacks=[callbacks.LambdaCallback(on_train_epoch_start=thaw)])
        trainer.fit(model, BATCHES, ckpt_path=path)
        return model, saved(trainer, f"{epochs}.ckpt")

    thawed, path = fitted(2)
    moved = (flat(thawed.backbone) - flat(tiny_model(backbone=tiny_backbone).backbone)).abs()
    assert 0 < moved.min() <= moved.max() < 1e-2 * thawed.lr  # Adam moves by about its rate in each of four steps
    assert_close(fitted(3, path)[0].state_dict(), fitted(3)[0].state_dict())


def test_backbone_finetuning_gives_the_backbone_a_rate_of_its_own():
    def fitted(epochs, path=None):
        schedule = partial(mw.WarmupLinearDecay, total_steps=16)
        model = tiny_model(backbone=tiny_backbone, optimizer=ADAM, lr_scheduler=schedule)
        trainer = quiet_trainer(
            max_epochs=epochs, callbacks=[callbacks.BackboneFinetuning(1, backbone_initial_lr=1e-4)]
        )
        trainer.fit(model, BATCHES, ckpt_path=path, weights_only=True)
        return flat(model.backbone), saved(trainer, f"{epochs}.ckpt")

    (start, _), (tuned, path) = fitted(1), fitted(2)
    assert torch.equal(start, flat(tiny_model(backbone=tiny_backbone).backbone))
    assert 0 < (tuned - start).abs().min() <= (tuned - start).abs().max() < 5e-4
    assert_close(fitted(3, path)[0], fitted(3)[0])


def test_a_loaded_model_predicts_in_evaluation_mode_and_trains_in_training_mode():
    trainer = quiet_trainer()
    trainer.fit(tiny_model(trunk=normed), BATCHES)
    model = mw.MWGraDModule.load_from_checkpoint(saved(trainer), trunk=normed, optimizer=ADAM)
    assert not model.training
    quiet_trainer().fit(model, BATCHES)
    _, norm, dropout = model.ensemble.trunks[0]
    assert (norm.num_batches_tracked, dropout.training) == (8, False)  # as its factory left it


@pytest.mark.parametrize("stage", ["validate", "test"])
def test_several_loaders_are_scored_apart_and_together(stage):
    model, halves = (
        tiny_model(),
        [loader(X[rows], {k: v[rows] for k, v in TARGETS.items()}) for rows in (slice(8), slice(8, None))],
    )
    key = f"{stage.removesuffix('idate')}/a/nll"
    expected = [getattr(quiet_trainer(), stage)(model, part, verbose=False)[0][key] for part in (*halves, BATCHES)]
    first, second = getattr(quiet_trainer(), stage)(model, halves, verbose=False)
    assert [first[f"{key}/dataloader_idx_0"], second[f"{key}/dataloader_idx_1"], first[key]] == pytest.approx(expected)
    assert [report["examples"] for report in (model.report, *model.report["loaders"])] == [32, 8, 24]


def test_predict_takes_whatever_a_loader_yields():
    model = tiny_model()
    loaders = [DataLoader(rows, 32) for rows in (X, TensorDataset(X), TensorDataset(X, TARGETS["a"]), BATCHES.dataset)]
    assert_close([batches[0]["a"].mean for batches in quiet_trainer().predict(model, loaders)], [model(X)["a"]] * 4)
    data = mw.TableDataModule(PLANTS, {"habit": "classification"}, batch_size=50)
    model = tiny_model(trunk=partial(mw.MLP, **data.encoder.trunk_arguments, feature_dim=4), tasks=data.tasks)
    (answers,) = quiet_trainer().predict(model, data)
    assert_close(answers["habit"].mean, model(data.dataset("test").inputs)["habit"])


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
def test_loggers_get_the_hyperparameters_the_graph_and_the_figures():
    model = tiny_model(trunk=partial(mw.MLP, 3, 4), optimizer=ADAM)
    model.example_input_array = X[:2]
    loggers = [CSVLogger("csv"), TensorBoardLogger("board", log_graph=True)]
    quiet_trainer(logger=loggers, enable_model_summary=True, log_every_n_steps=2).fit(model, BATCHES, BATCHES)
    written = next(Path("csv").rglob("hparams.yaml")).read_text()
    assert {"estimator: Blob", "optimizer.lr: 0.03", "temperature: 0.3"} <= set(written.splitlines())
    rows = list(csv.DictReader(next(Path("csv").rglob("metrics.csv")).read_text().splitlines()))
    assert [row["step"] for row in rows if row["train/loss"]] == ["0", "1", "3"]
    assert EventAccumulator(loggers[1].log_dir).Reload().Tags()["graph"]


@pytest.mark.parametrize("as_callback", [False, True])
def test_the_rate_that_lr_find_suggests_is_used(as_callback):
    constant = partial(lr_scheduler.LambdaLR, lr_lambda=lambda step: 1)
    model = tiny_model(optimizer=ADAM, lr_scheduler=constant, lr_scheduler_interval="step")
    finder = callbacks.LearningRateFinder(num_training_steps=20)
    trainer = quiet_trainer(max_epochs=6, callbacks=[finder] if as_callback else [])
    found = None if as_callback else Tuner(trainer).lr_find(model, BATCHES, num_training=20)
    trainer.fit(model, BATCHES)
    assert rate(trainer) == (found or finder.optimal_lr).suggestion() != 0.03
    assert trainer.global_step == 24


@pytest.mark.parametrize("whole", [False, True], ids=["trunk", "module"])
def test_compiling_changes_nothing(whole):
    compile_ = partial(torch.compile, backend="aot_eager")
    plain = tiny_model("mwgrad_svgd", num_particles=2)
    compiled = tiny_model("mwgrad_svgd", num_particles=2, trunk=tiny_trunk if whole else lambda: compile_(tiny_trunk()))
    uneven = loader(*tiny_data(21))
    for model in (plain, compile_(compiled) if whole else compiled):
        quiet_trainer().fit(model, uneven, uneven)
    assert_close(flat(compiled), flat(plain))
    torch.compiler.reset()


def test_a_subclass_may_replace_the_training_hooks():
    class Own(mw.MWGraDModule):
        on_train_start = on_train_epoch_start = on_train_epoch_end = on_train_end = lambda self: None

    models = [tiny_model(cls=cls, tasks={"b": mw.Regression()}) for cls in (mw.MWGraDModule, Own)]
    for model in models:
        quiet_trainer(max_epochs=2).fit(model, BATCHES)
    assert_close(*(model.state_dict() for model in models))


def test_a_sparse_embedding_trains_like_a_dense_one():
    tokens = torch.randint(10, (32, 2))
    models = [tiny_model(trunk=partial(nn.EmbeddingBag, 10, 4, sparse=sparse)) for sparse in (False, True)]
    for model in models:
        quiet_trainer().fit(model, loader(tokens, TARGETS))
    assert torch.equal(*map(flat, models))


@pytest.mark.parametrize(
    ("flags", "interval", "validations"),
    [
        ({"check_val_every_n_epoch": 2}, None, 2),
        ({"val_check_interval": 2}, "step", 8),
        ({"val_check_interval": 2}, "epoch", 4),
    ],
)
def test_a_plateau_schedule_follows_the_validations(flags, interval, validations):
    halving = partial(lr_scheduler.ReduceLROnPlateau, factor=0.5, patience=0, threshold=0.99)
    trainer = quiet_trainer(max_epochs=4, **flags)
    trainer.fit(tiny_model(lr_scheduler=halving, lr_scheduler_interval=interval), BATCHES, BATCHES)
    assert rate(trainer) == pytest.approx(0.1 * 0.5 ** (validations - 1))


def test_a_plateau_schedule_needs_validation():
    with pytest.raises(ValueError, match="no validation"):
        quiet_trainer().fit(tiny_model(lr_scheduler=lr_scheduler.ReduceLROnPlateau), BATCHES)


def test_a_second_table_is_read_by_the_models_names_and_may_have_a_larger_unit():
    frame, targets = pd.read_csv(PLANTS), {"habit": "classification", "height": "regression"}
    data = mw.TableDataModule(frame, targets)
    model = tiny_model(
        trunk=partial(mw.MLP, **data.encoder.trunk_arguments, feature_dim=4), tasks=data.tasks, optimizer=ADAM
    )
    quiet_trainer(max_epochs=3).fit(model, data)
    classes = model.tasks["habit"].classes
    second = frame[frame.habit.isin(classes[1:]) & (frame.soil != "clay")].iloc[:, ::-1].assign(part="test")
    second["light"] += 0.5  # or else the test would leave out the rows that the model trained on
    quiet_trainer().test(model, mw.TableDataModule(second, targets, split_column="part"), verbose=False)
    shares = model(second)["habit"][range(len(second)), [classes.index(name) for name in second.habit]]
    assert model.report["tasks"]["habit"]["nll"] == pytest.approx(-shares.log().mean().item())
    quiet_trainer(max_epochs=10).fit(model, mw.TableDataModule(frame.assign(height=frame.height * 100), targets))
    assert model.report["tasks"]["height"]["r2"] > 0.3


def test_a_shipped_data_set_still_trains_in_a_loader_that_collates_nothing():
    data = mw.MultiFashionSample(train_size=16)
    models = [tiny_model(trunk=partial(mw.MLP, 36 * 36, 4, 1), tasks=data.tasks) for _ in range(2)]
    for model, collate in zip(models, (None, lambda batch: batch), strict=True):
        quiet_trainer().fit(model, torch.utils.data.DataLoader(data.dataset("train"), 8, collate_fn=collate))
    assert torch.equal(*map(flat, models))
