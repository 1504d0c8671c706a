"""The Lightning strategy. It cuts the model down for a run, and hands every rank the same training batch."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, cast

import torch
import torch.distributed as dist
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import BaseFinetuning, StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.strategies import DDPStrategy, StrategyRegistry
from torch import Tensor
from torch.optim import Optimizer

from mtl_mwgrad.checkpoints import Checkpoint, State
from mtl_mwgrad.data.loaders import run_seed
from mtl_mwgrad.exchange import Exchange
from mtl_mwgrad.hashing import text_digest
from mtl_mwgrad.models.ensemble import evaluating
from mtl_mwgrad.models.share import SomeParticles, refusal, seeded
from mtl_mwgrad.step.gradients import joined, pieces_like
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.method_module import MethodModule
from mtl_mwgrad.training.numerics import full_precision
from mtl_mwgrad.training.particles.batches import BatchJoiner
from mtl_mwgrad.training.particles.trunks import OwnTrunks


class ParticleStrategy(DDPStrategy):
    """`Trainer(strategy="particles")`: each device holds, and optimises, only its share of the trunks.

    It starts its processes as `DDPStrategy` does, and takes that class's `timeout` and `process_group_backend`. The
    ranks exchange their rows and their particles' features, and no trunk's gradient travels.
    """

    _share: SomeParticles

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._trunks: OwnTrunks | None = None
        self._joiner = BatchJoiner()
        self._resumed: Checkpoint | None = None
        #: A checkpoint's entries for the whole optimiser, from the end of a fit until the next one begins.
        self._of_last_fit: Checkpoint = {}
        self._seed = 0
        self._has_failed = False
        self._to_undo = ExitStack()

    @property
    def _module(self) -> MethodModule:
        return cast(MethodModule, self.lightning_module)

    # The start and the end of a run

    def setup(self, trainer: Trainer) -> None:
        assert self.accelerator is not None
        self.accelerator.setup(trainer)
        model = self._module
        is_fitting = trainer.state.fn == "fit"
        self.require_suitable(trainer, model, is_fitting)
        self._has_failed = False
        self.precision_plugin.convert_module(model)
        model.cpu()
        exchange = Exchange(self.root_device)
        self._to_undo.callback(exchange.close)
        self._take_first_ranks_state(exchange)
        if is_fitting:
            model._part_equal_particles()

        self._share = SomeParticles(exchange, model.flow.num_particles, self.root_device)
        self._trunks = OwnTrunks(model.ensemble, self._share)
        self._take_part_in(trainer)
        self.model_to_device()
        if is_fitting:
            self._joiner = BatchJoiner()
            self._of_last_fit = {}
            self._cut_optimizer_state()
            self.setup_optimizers(trainer)
        self.setup_precision_plugin()

    def require_suitable(self, trainer: Trainer, model: MethodModule, is_fitting: bool = True) -> None:
        num_particles = model.flow.num_particles
        if trainer.world_size > num_particles:
            raise ValueError(
                f"The strategy `particles` gives each device at least one particle, and there are {trainer.world_size} "
                f"devices for {num_particles}. Raise num_particles, take fewer devices, or use the strategy `ddp`."
            )
        if model.shard_backbone:
            raise ValueError("The strategy `particles` cannot work with shard_backbone. Use the strategy `ddp`.")
        if not is_fitting:
            return
        obstacle = model._needs_other_particles()
        for callback in lightning_internals.callbacks(trainer, Callback):
            if isinstance(callback, StochasticWeightAveraging | WeightAveraging | BaseFinetuning):
                obstacle = obstacle or type(callback).__name__
        if obstacle:
            raise refusal(obstacle)

    def _take_first_ranks_state(self, exchange: Exchange) -> None:
        """As under ddp, the ranks need not have been seeded alike. One entry travels at a time, to spare memory."""
        state = self._module.state_dict()
        keys, self._seed = exchange.broadcast((list(state), run_seed()))
        for key in keys:
            first = exchange.broadcast(state.get(key))
            if isinstance(state.get(key), torch.Tensor) and state[key].shape == first.shape:
                state[key].copy_(first)
            else:
                state[key] = first
        if exchange.rank:
            self._module.load_state_dict({key: state[key] for key in keys})

    def _take_part_in(self, trainer: Trainer) -> None:
        """Lightning gives a strategy no hook at the end of a pass, for a whole checkpoint, or for a gradient's norm."""
        serving = _Serving(self._share, self._module)
        lightning_internals.add_first_callback(trainer, serving)
        self._to_undo.callback(lightning_internals.remove_callback, trainer, serving)
        self._to_undo.enter_context(lightning_internals.completing_checkpoints(trainer, self._complete))
        vars(self.precision_plugin)["clip_grad_by_norm"] = self._clip_by_norm
        self._to_undo.callback(vars(self.precision_plugin).pop, "clip_grad_by_norm")

    def on_exception(self, exception: BaseException) -> None:
        self._has_failed = True  # the other ranks may never answer, so nothing more is gathered

    def teardown(self) -> None:
        super().teardown()  # it moves the model to the host
        with self._to_undo:
            if self._trunks is not None and not self._has_failed:
                self._keep_optimizer_state(self._trunks)
                self._trunks.restore()
        self._trunks = None

    # Training

    def process_dataloader(self, dataloader: object) -> object:
        return self._joiner.prepared(dataloader) if self._module.trainer.training else dataloader

    def collate_batch(self, batch: Any) -> Any:
        """The model calls this before any of the user's hooks sees a batch."""
        if self._module.trainer.training and self._joiner.needs_collating:
            return self._joiner.joined(self._share.gather(batch))
        return batch

    def batch_to_device(self, batch: Any, device: torch.device | None = None, dataloader_idx: int = 0) -> Any:
        batch = super().batch_to_device(batch, device, dataloader_idx)
        if not self._module.trainer.training:
            return batch
        if self._joiner.needs_collating:  # the rows are the same already, but each rank may have augmented them
            return self._share.exchange.broadcast(batch)
        return self._joiner.joined(self._share.gather(batch))

    def training_step(self, *arguments: Any, **keywords: Any) -> Any:
        """Every rank runs all heads, and must draw the same dropout there."""
        trainer = self._module.trainer
        position = f"{self._seed} {trainer.current_epoch} {lightning_internals.batches_done(trainer)}"
        with seeded(int(text_digest(position, 14), 16), self.root_device):
            return super().training_step(*arguments, **keywords)

    @torch.no_grad()
    def post_backward(self, closure_loss: Tensor) -> None:
        """All ranks take the first one's gradients for what they all hold, so that rounding cannot part the copies.

        The same message tells of an overflow in any trunk, for which float16 must skip the step on every rank.
        """
        own, replicated = self._gradients(list(self._module.parameters()))
        can_overflow = getattr(self.precision_plugin, "scaler", None) is not None
        if not (replicated or can_overflow):
            return
        zero = closure_loss.new_zeros(1, dtype=self._module.flow.weights.dtype)
        zero_or_nan = zero * torch.nn.utils.get_total_norm(own) if can_overflow else zero
        message = joined([*replicated, zero]) * (self._share.first == 0) + zero_or_nan
        dist.all_reduce(message)
        if replicated:
            torch._foreach_copy_(replicated, pieces_like(message[:-1], replicated))
        elif own:
            own[0].add_(message[-1])

    def _clip_by_norm(self, optimizer: Optimizer, clip_val: float) -> None:
        parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
        own, replicated = (torch.nn.utils.get_total_norm(part) for part in self._gradients(parameters))
        squares = self._share.sum(own.to(self._module.flow.weights).square()) + replicated.square()
        torch.nn.utils.clip_grads_with_norm_(parameters, clip_val, squares.sqrt())

    def _gradients(self, parameters: list[Any]) -> tuple[list[Tensor], list[Tensor]]:
        """Those of this rank's trunks, and those of the parameters that every rank has."""
        of_trunks = set(self._module.ensemble.trunks.parameters())
        of_method = set(self._module.flow.parameters())
        with_gradient = [own for own in parameters if own.grad is not None and own not in of_method]
        own = [parameter.grad for parameter in with_gradient if parameter in of_trunks]
        return own, [parameter.grad for parameter in with_gradient if parameter not in of_trunks]

    # Checkpoints

    def lightning_module_state_dict(self) -> State:
        state = super().lightning_module_state_dict()
        return state if self._trunks is None else self._trunks.whole(state)

    def _complete(self, checkpoint: Checkpoint) -> None:
        if self._trunks is not None and not self._of_last_fit:
            self._trunks.join_optimizer_state(checkpoint)
        elif "optimizer_states" in checkpoint:
            checkpoint |= self._of_last_fit

    def _keep_optimizer_state(self, trunks: OwnTrunks) -> None:
        """A checkpoint may be saved after the fit too, when the optimiser still has only this rank's parameters."""
        if self._module.trainer.state.fn == "fit":
            entries: Checkpoint = {"optimizer_states": [self.optimizer_state(own) for own in self.optimizers]}
            self._module.optimized.save(entries, self._module, self.optimizers)
            trunks.join_optimizer_state(entries)
            self._of_last_fit = entries

    def save_checkpoint(self, checkpoint: Checkpoint, filepath: Any, storage_options: Any = None) -> None:
        if self._trunks is None:
            self._complete(checkpoint)
        super().save_checkpoint(checkpoint, filepath, storage_options)

    def load_model_state_dict(self, checkpoint: Mapping[str, Any], strict: bool = True) -> None:
        """A run loads its checkpoint while the model is whole. Only a Tuner loads one later."""
        self._resumed = cast(Checkpoint, checkpoint) if self._module.trainer.state.fn == "fit" else None
        if self._trunks is not None:
            self._cut_optimizer_state()
            checkpoint = {"state_dict": self._trunks.own(checkpoint["state_dict"])}
        super().load_model_state_dict(checkpoint, strict)

    def _cut_optimizer_state(self) -> None:
        assert self._trunks is not None
        if self._resumed is not None and self._resumed.get("optimizer_states"):
            self._trunks.cut_optimizer_state(self._resumed)
            optimized = self._module.optimized
            optimized.thawed = list(self._trunks.own(dict.fromkeys(optimized.thawed)))
        self._resumed = None


class _Serving(Callback):
    """Outside training each rank scores its own rows, for which it needs all ranks' particles until it is done."""

    def __init__(self, share: SomeParticles, model: MethodModule) -> None:
        self._share = share
        self._model = model

    def _serve(self, trainer: Trainer, pl_module: LightningModule) -> None:
        ensemble = self._model.ensemble
        with evaluating(ensemble), full_precision(pl_module.device):
            self._share.answer_until_all_are_done(ensemble.answer)

    on_validation_epoch_end = on_test_epoch_end = on_predict_epoch_end = _serve


StrategyRegistry.register("particles", ParticleStrategy, "Each device holds its own particles", override=True)
