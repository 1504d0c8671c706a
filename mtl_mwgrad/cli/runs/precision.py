"""The precision of a run that asks for none.

bfloat16 keeps two or three digits. That is enough for pixels, but it rounds ten successive years to two values.
"""

from collections.abc import Mapping

from lightning.pytorch import Trainer
from lightning.pytorch.plugins import MixedPrecision

from mtl_mwgrad.cli.settings.config_files import Settings
from mtl_mwgrad.training.hardware import fastest_precision
from mtl_mwgrad.training.method_module import MethodModule

_IMAGE_NETWORKS = (
    "mtl_mwgrad.LeNet",
    "mtl_mwgrad.ConvNet",
    "mtl_mwgrad.CompactNet",
    "mtl_mwgrad.ResidualBackbone",
    "mtl_mwgrad.FullResolutionBackbone",
    "mtl_mwgrad.ImageBackbone",
)


def settle_precision(trainer: Trainer, settings: Settings, model: MethodModule) -> None:
    """Choose the precision for the Trainer and its `settings`, unless they, a plugin or a strategy have set one."""
    if settings["precision"] is not None or settings["plugins"] or trainer.precision != "32-true":
        return
    if _is_shipped_image_model(model):
        settings["precision"] = fastest_precision(settings["accelerator"], settings["devices"])
    else:
        settings["precision"] = "32-true"
    if settings["precision"] == "bf16-mixed":
        trainer.strategy.precision_plugin = MixedPrecision("bf16-mixed", trainer.strategy.root_device.type)


def _is_shipped_image_model(model: MethodModule) -> bool:
    """Whether a shipped image network gets the inputs, and no trunk of a user's runs behind it."""
    backbone = _class_path(model.spec.get("backbone"))
    trunk = _class_path(model.spec.get("trunk"))
    if model.spec.get("backbone") is None:
        return trunk in _IMAGE_NETWORKS
    return backbone in _IMAGE_NETWORKS and (trunk.startswith("mtl_mwgrad.") or trunk == "torch.nn.Identity")


def _class_path(spec: Mapping[str, str] | None) -> str:
    """It is empty if there is no network, or if its factory has no name."""
    return (spec or {}).get("class_path", "")
