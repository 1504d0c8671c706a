"""Opening the checkpoint that a command names."""

from mtl_mwgrad.checkpoints import Checkpoint, checkpoint_format
from mtl_mwgrad.checkpoints.argument_types import shipped_module
from mtl_mwgrad.cli import working_folder
from mtl_mwgrad.training.loading import model_in
from mtl_mwgrad.training.module import MWGraDModule


def read_checkpoint(path: str, trust: bool) -> Checkpoint:
    """With `trust`, the modules that the checkpoint names may also lie in the working folder."""
    checkpoint = checkpoint_format.read(path, trust)
    if trust:
        working_folder.add_if_named(checkpoint["recipe"])
    return checkpoint


def load_model(path: str, trust: bool) -> MWGraDModule:
    """For the commands that need a model with tasks."""
    checkpoint = read_checkpoint(path, trust)
    if shipped_module(checkpoint["recipe"]) is not MWGraDModule:
        raise ValueError(
            f"{path} is of a ParticleModule, whose inputs and outputs only your code knows. In Python, take "
            "model = load(path, trust=True), and call model(x), model.network(i) or model.save_adapters(folder, i)."
        )
    return model_in(checkpoint)
