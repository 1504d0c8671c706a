"""Multi-task learning and multi-target sampling with Multiple Wasserstein Gradient Descent.

Tensor shapes use the same letters everywhere: m particles, K objectives or tasks, d coordinates of a
particle, B examples in a batch, F features, C classes, k like tasks that run as one.

A public name is imported when it is first used, so that sampling and `mwgrad --help` need not wait for Lightning.
"""

import sys
from importlib import import_module
from typing import Any

from mtl_mwgrad.checkpoints.formats.pickled_modules import OldModuleFinder

__version__ = "0.3.0"
sys.meta_path.append(OldModuleFinder(sys.modules[__name__]))  # old pickles name modules that no longer exist

#: The public names, by the module that defines them. Checkpoints and pickles hold the names, and never the modules.
_EXPORTS = {
    "flow.estimators": ["Estimator", "Interaction", "SVGD", "Blob", "Independent"],
    "flow.critic": ["Critic"],
    "flow.langevin": ["Langevin"],
    "flow.weightings": [
        "Weighting",
        "ProjectedGradient",
        "MinNorm",
        "PerParticleMinNorm",
        "Uniform",
        "Fixed",
    ],
    "flow.torchjd": ["TorchJD"],
    "sampling.objectives": ["Energy", "Samples"],
    "sampling.sampler": ["sample", "SampleResult"],
    "models.convolutional": ["LeNet", "ConvNet", "CompactNet", "ResidualBackbone", "FullResolutionBackbone"],
    "pretrained.image_backbone": ["ImageBackbone"],
    "pretrained.text_backbone": ["TextBackbone"],
    "pretrained.joint_backbone": ["JointBackbone"],
    "pretrained.decoder": ["PyramidDecoder", "DecoderPerTask"],
    "models.experts": ["MMoE", "PLE"],
    "models.lora": ["LoRA"],
    "models.mlp": ["MLP"],
    "models.shared_mlp": ["SharedMLP"],
    "tasks.task": ["Task", "Prediction"],
    "tasks.classification": ["Classification"],
    "tasks.binary": ["Binary", "MultiLabel"],
    "tasks.dense": ["Segmentation", "MultiLabelSegmentation", "DenseRegression"],
    "tasks.regression": ["Regression"],
    "data.encoder": ["InputEncoder"],
    "data.image_encoder": ["ImageEncoder"],
    "tables.encoder": ["TableEncoder"],
    "data.benchmarks.modules": ["MultiMNIST", "MultiFashion", "MultiFashionMNIST", "MultiFashionSample"],
    "data.benchmarks.published": ["PublishedOverlays"],
    "tables.datamodule": ["TableDataModule"],
    "training.module": ["MWGraDModule"],
    "training.particle_module": ["ParticleModule"],
    "training.particles.strategy": ["ParticleStrategy"],
    "tables.recipes.table_recipe": ["TableRecipe"],
    "training.optimisers.muon": ["Muon"],
    "training.optimisers.schedule": ["WarmupLinearDecay"],
    "training.hardware": ["embedding_on"],
    "training.loading": ["load"],
}
_HOMES = {name: home for home, names in _EXPORTS.items() for name in names}
__all__ = list(_HOMES)
# These need scikit-learn, so they are not in `__all__`, which `import *` and the command line go through.
_HOMES |= dict.fromkeys(["MWGraDRegressor", "MWGraDClassifier"], "tables.estimators")
# A pickled network names these hooks of its layers.
_HOMES |= dict.fromkeys(["_widen_indices", "_widen_floats"], "models.calling")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    _register_strategy()
    return value


def _register_strategy() -> None:
    """Let a Trainer take `strategy="particles"`, as soon as Lightning is in use. Lightning has no hook for that."""
    if "lightning.pytorch" in sys.modules:
        import_module(f"{__name__}.{_HOMES['ParticleStrategy']}")


def __dir__() -> list[str]:
    return __all__


# Pickles name the following two functions, so they must keep their names and their arguments.


def _new(name: str) -> object:
    """An object of the public class `name`, which has no attributes yet."""
    cls = __getattr__(name)
    return cls.__new__(cls)


def _fill(model: Any, stored: dict[str, Any]) -> None:
    """Give a model that has no attributes yet what its pickle holds."""
    model._restore_pickled(stored)


_register_strategy()
