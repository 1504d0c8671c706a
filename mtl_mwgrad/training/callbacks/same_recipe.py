"""Stops a fit whose ranks would train different models."""

from lightning.pytorch import Callback, LightningModule, Trainer


class SameRecipe(Callback):
    """Checks that all ranks have the same `recipe`, which may be any description of what a trial picked.

    Where each rank runs a trial of its own, rounding errors can decide a close comparison differently.
    """

    def __init__(self, recipe: str) -> None:
        self.recipe = recipe

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        of_first_rank = trainer.strategy.broadcast(self.recipe)
        if of_first_rank != self.recipe:
            raise ValueError(
                f"The ranks' trials picked different recipes: {of_first_rank} on the first, and {self.recipe} on "
                f"rank {trainer.global_rank}. Name the recipe and the table's `log_targets`, so that no trial runs."
            )
