"""The settings for a table, from its size and from a short trial on its validation rows."""

import logging
import math
from itertools import chain, count, islice
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from mtl_mwgrad.checkpoints.specs import build
from mtl_mwgrad.checks import require_choice
from mtl_mwgrad.data.loaders import SMALLEST_BATCH, TensorRows
from mtl_mwgrad.data.table import TableDataModule
from mtl_mwgrad.data.table_encoder import TableEncoder
from mtl_mwgrad.flow.weightings import ProjectedGradient
from mtl_mwgrad.scoring.scoreboard import Scoreboard, scored
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.step.step import Position, Step
from mtl_mwgrad.training.callbacks.keep_best import KeepBest
from mtl_mwgrad.training.module import MWGraDModule

log = logging.getLogger(__name__)

#: The trunk's and the optimiser's arguments, for targets that the inputs all but determine, and for noisy ones.
_CLEAN = {"depth": 3}, {"lr": 0.03, "weight_decay": 0.01}
_NOISY = {"depth": 2, "dropout": 0.2, "input_dropout": 0.25}, {"lr": 0.01, "weight_decay": 0.1}
RECIPES: dict[str, Any] = {"noisy": _NOISY, "plain": _CLEAN, "precise": _CLEAN}

TRIAL_STEPS, TRIAL_ROWS = 200, 8000
#: Where doing without dropout halves most tasks' loss, there is little noise to overfit, and a long run pays.
PRECISE_LEAD = math.log(2)
#: With more numeric columns, their embeddings would cost more than the rest of the network.
MOST_EMBEDDED = 256
VALIDATIONS = 8


class TableRecipe:
    """What `mwgrad train` picks for a table: `recipe.trainer().fit(recipe.model(), data)`.

    Args:
        data: The table. A `batch_size` that it leaves open is set.
        name: noisy, plain or precise. By default a trial on the validation rows decides.
    """

    def __init__(self, data: TableDataModule, name: str = "auto") -> None:
        require_choice("recipe", name, ["auto", *RECIPES])
        if not isinstance(getattr(data, "encoder", None), TableEncoder):
            raise ValueError(f"The recipe {name} is for a TableDataModule of numbers and categories. Leave it out.")
        self.data, self._train = data, data.dataset("train")
        self.batch_size = data.batch_size = data.batch_size or (128 if len(self._train) <= 50_000 else 256)
        self.name = self._tried() if name == "auto" else name

    @property
    def epochs(self) -> int:
        rows = len(self._train)
        steps = min(max(rows / 32, 200), 2400)
        if self.name == "precise":
            steps = max(steps, min(max(rows / 2, 800), 1600))
        epochs = max(round(steps / max(math.ceil((rows - SMALLEST_BATCH + 1) / self.batch_size), 1)), 1)
        every = max(round(epochs / VALIDATIONS), 1)
        return every * round(epochs / every)

    def model_settings(self, name: str | None = None) -> dict[str, Any]:
        """As a config holds them."""
        trunk, optimizer = RECIPES[name or self.name]
        numbers = len(self.data.encoder.numeric)  # type: ignore[arg-type]
        embedded = numbers if "dropout" not in trunk and numbers <= MOST_EMBEDDED else 0
        return {
            "trunk": {"class_path": "mtl_mwgrad.SharedMLP", "init_args": trunk | {"embedded": embedded}},
            "num_particles": 8,
            "temperature": float(f"{1 / len(self._train):.3g}"),  # a posterior's, as the losses are means over the rows
            "gram_space": "features",
            "update_weights_every": 4,
            "normalize_gradients": True,
            "estimator": {"class_path": "mtl_mwgrad.Blob", "init_args": {}},
            "weighting": {"class_path": "mtl_mwgrad.ProjectedGradient", "init_args": {"beta": 0.1}},
            "optimizer": {"class_path": "mtl_mwgrad.Muon", "init_args": dict(optimizer)},
            "lr_scheduler": {"class_path": "mtl_mwgrad.WarmupLinearDecay", "init_args": {}},
        }

    def model(self, **arguments: Any) -> MWGraDModule:
        """`arguments` of `MWGraDModule` replace the recipe's. Weights that never change go without normalisation."""
        settings = self.model_settings()
        settings["normalize_gradients"] = arguments.get("weighting", ProjectedGradient()).adaptive
        return self._built(settings, arguments)

    def trainer(self, **arguments: Any) -> Trainer:
        """`arguments` of `Trainer` replace the recipe's. Its fit ends in the state that validation preferred."""
        if not arguments.keys() & {"max_steps", "val_check_interval"}:
            epochs = arguments.setdefault("max_epochs", self.epochs)
            arguments.setdefault("check_val_every_n_epoch", validation_interval(epochs))
        callbacks = arguments.pop("callbacks", None) or []
        return Trainer(
            callbacks=[*(callbacks if isinstance(callbacks, list) else [callbacks]), KeepBest()], **arguments
        )

    def _built(self, settings: dict[str, Any], arguments: dict[str, Any]) -> MWGraDModule:
        settings["trunk"]["init_args"] |= self.data.encoder.trunk_arguments
        for key in ("trunk", "optimizer", "lr_scheduler"):
            settings[key]["factory"] = True
        return MWGraDModule(**{"tasks": self.data.tasks} | build(settings) | arguments)

    def _tried(self) -> str:
        validation = self.data.dataset("val")
        labels = sum(int(task.labelled(validation.targets[name]).sum()) for name, task in self.data.tasks.items())
        if not labels:
            log.info("There are no validation labels for a trial, so the recipe is the cautious one.")
            return "noisy"
        # The same in every run, so that seeds and methods are compared on the same networks.
        with torch.random.fork_rng(devices=[]):
            noisy, plain = (self._trial_losses(name, validation) for name in ("noisy", "plain"))
        leads = (noisy / plain).log()
        # No one task may decide: the loss of one whose classes are separable falls without bound.
        typical, overall = leads.median(), leads.clamp(-PRECISE_LEAD, PRECISE_LEAD).mean()
        log.info(
            "In %d steps, the median task's validation loss was %.2f times as high with dropout as without.",
            TRIAL_STEPS,
            typical.exp(),
        )
        chance = 2 / labels**0.5  # about two standard errors; within them, dropout is the safer
        return "precise" if typical > PRECISE_LEAD else "plain" if overall > chance else "noisy"

    def _trial_losses(self, name: str, validation: TensorRows) -> Tensor:
        """Of each labelled task. It runs on the host and without a Trainer, which would start the job's ranks."""
        torch.default_generator.manual_seed(0)
        model = self._built(self.model_settings(name), {})
        model.ensemble.encoder = self.data.encoder
        step = Step(model.ensemble, model.flow, model.head_estimator, "outputs", "features", model.update_weights_every)
        optimizer = model.optimization.optimizer(model.parameters(), fused=True)  # type: ignore[call-arg]
        schedule = model.optimization.scheduler(optimizer, total_steps=TRIAL_STEPS)  # type: ignore[call-arg, misc]
        size = min(len(self._train), 128)
        batches = chain.from_iterable(torch.randperm(len(self._train)).unfold(0, size, size) for _ in count())
        for index, rows in enumerate(islice(batches, TRIAL_STEPS)):
            for parameter, direction in step(self._train.batch(rows, 0), Position(index)).directions:
                parameter.grad = direction.contiguous()
            optimizer.step()
            schedule.step()
        board = Scoreboard(model.eval().ensemble, torch.device("cpu"), Ranks(), only=("mae", "nll"))
        with torch.no_grad():
            for rows in torch.randperm(len(validation))[:TRIAL_ROWS].split(512):
                board.update(scored(model.ensemble, Part(*validation.batch(rows, 0))))
        # Outliers move a squared mean absolute error less than a mean square.
        figures = [own for own in board.compute()[1].values() if own["labels"]]
        return torch.tensor(
            [own["mae"] ** 2 if "mae" in own else own["nll"] for own in figures], dtype=torch.float64
        ).clamp(min=1e-300)


def validation_interval(epochs: int | None) -> int:
    """In epochs. It divides `epochs`, so that the final state is validated too."""
    epochs = max(epochs or 1, 1)
    return next(every for every in range(max(epochs // (VALIDATIONS - 2), 1), 0, -1) if epochs % every == 0)
