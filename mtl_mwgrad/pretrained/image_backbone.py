"""A pretrained image encoder from timm, as a backbone."""

import json
import os
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import require_extra
from mtl_mwgrad.pretrained.hub import EncoderFiles, encoder_files
from mtl_mwgrad.shipped import shipped

#: Where timm's classes that return stages may keep the network.
_WRAPPERS = {"FeatureGetterNet": "model.", "FeatureHookNet": "body.", "FeatureGraphNet": "graph_module."}


class Preprocessing(NamedTuple):
    """How an encoder saw its images when it was trained."""

    size: tuple[int, int]
    takes_any_size: bool
    interpolation: str
    mean: list[float]
    std: list[float]


@shipped
class ImageBackbone(nn.Module):
    """From pixels (B, 3, H, W), as uint8 or in 0..1, to the pooled features (B, F) of all stages.

    The early stages keep the colours and textures that the last one has learnt to ignore. They are averaged over the
    photo's top, middle, bottom and centre, which keeps its rough layout. The last stage is averaged over all of it.

    Args:
        encoder: A folder or a hub name that timm can load.
        fingerprint: What a model recorded of the encoder's files. Any others are refused.
        max_stride: Return the stages' maps instead, finest first, as far as this stride. A decoder takes those.
        frozen_stride: Freeze the parameters of the early stages, as far as this stride.
    """

    mean: Tensor
    std: Tensor

    def __init__(
        self, encoder: str, fingerprint: str | None = None, max_stride: int | None = None, frozen_stride: int = 0
    ) -> None:
        super().__init__()
        files = image_encoder_files(encoder, fingerprint)
        self.network, self.max_stride = _stages(files), max_stride
        if max_stride is not None:
            kept = [index for index, stride in enumerate(self.network.feature_info.reduction()) if stride <= max_stride]
            if not (kept and preprocessing(files).takes_any_size):
                raise ValueError(
                    f"{encoder} takes one size of image only, or has no stage with a stride of at most {max_stride}. "
                    "For masks and maps, choose a convolutional `image_encoder`, such as timm/resnet18.a1_in1k."
                )
            indices = self.network.feature_info.out_indices
            self.network = _stages(files, out_indices=[indices[index] for index in kept])
        self.network.to(memory_format=torch.channels_last)
        _freeze_early_stages(self.network, frozen_stride)
        self.stage_channels: list[int] = self.network.feature_info.channels()
        self.feature_dim = 4 * sum(self.stage_channels[:-1]) + self.stage_channels[-1]
        settings = preprocessing(files)
        self.register_buffer("mean", torch.tensor(settings.mean).view(-1, 1, 1), persistent=False)
        self.register_buffer("std", torch.tensor(settings.std).view(-1, 1, 1), persistent=False)

    def forward(self, pixels: Tensor) -> Tensor | list[Tensor]:
        pixels = pixels / 255 if pixels.dtype == torch.uint8 else pixels
        pixels = (pixels.to(self.mean.dtype) - self.mean) / self.std
        stages = self.network(pixels.contiguous(memory_format=torch.channels_last))
        if getattr(self.network, "output_fmt", None) == "NHWC":
            stages = [stage.permute(0, 3, 1, 2) for stage in stages]
        if self.max_stride:
            return list(stages)
        regions = [region for stage in stages[:-1] for region in _regions(stage)] + [stages[-1]]
        return torch.cat([region.mean((2, 3)) for region in regions], 1)

    def library_names(self) -> dict[str, str]:
        """Per module, its name in the whole network that `timm.create_model` gives.

        To return the stages, timm either wraps that network or flattens its names, so that stages.0 is stages_0.
        """
        import timm

        with torch.random.fork_rng(devices=[]):
            whole = timm.create_model(f"local-dir:{self.network.pretrained_cfg['file']}")
        originals = {name.replace(".", "_"): name for name, _ in whole.named_modules()}
        wrapper = _WRAPPERS.get(type(self.network).__name__, "")
        flat = {name: name.removeprefix(wrapper).replace(".", "_") for name, _ in self.network.named_modules()}
        return {f"network.{name}": originals[key] for name, key in flat.items() if key in originals}


def _regions(maps: Tensor) -> list[Tensor]:
    """The top, middle and bottom thirds of maps (B, C, H, W), and their central ninth. Mirroring changes none."""
    height, width = maps.shape[2:]
    bands = [maps[:, :, third * height // 3 : -(-(third + 1) * height // 3)] for third in range(3)]
    return [*bands, bands[1][..., width // 3 : width - width // 3]]


def image_encoder_files(encoder: str, fingerprint: str | None = None) -> EncoderFiles:
    """`encoder` may also be one of timm's own names, such as resnet18."""
    require_extra("photos", "timm")
    if "/" not in encoder and not os.path.isdir(encoder):
        import timm

        if timm.is_model(encoder):
            tagged = encoder if "." in encoder else f"{encoder}.{timm.get_pretrained_cfg(encoder).tag}"
            encoder = f"timm/{tagged}"
    files = encoder_files(encoder, fingerprint)
    preprocessing(files)
    return files


def preprocessing(files: EncoderFiles) -> Preprocessing:
    """Read without importing timm, which is slow."""
    try:
        config = json.loads((files.folder / "config.json").read_text(encoding="utf-8"))
        settings = config.get("pretrained_cfg", config)
        channels, height, width = settings["input_size"]
        mean, std = settings["mean"], settings["std"]
    except (ValueError, KeyError):
        raise ValueError(
            f"{files.name} is not one of timm's models, so it cannot be the `image_encoder`. Choose one from "
            "huggingface.co/timm, such as timm/resnet18.a1_in1k, or a folder that timm's save_for_hf wrote."
        ) from None
    if channels != 3:
        raise ValueError(f"{files.name} takes {channels} channels. Choose an `image_encoder` for colour photos.")
    if built_for := config.get("model_args", {}).get("img_size"):
        height, width = built_for if isinstance(built_for, list) else (built_for, built_for)
    is_fixed = built_for or settings.get("fixed_input_size", False)
    return Preprocessing((height, width), not is_fixed, settings.get("interpolation", "bilinear"), mean, std)


def _freeze_early_stages(network: Any, stride: int) -> None:
    """timm registers layers in the order in which they run. It may flatten a stage's name, stages.0, to stages_0."""
    stages = zip(network.feature_info.module_name(), network.feature_info.reduction(), strict=True)
    early = tuple(f"{name.replace('.', '_')}_" for name, reduction in stages if reduction <= stride)
    layers = list(network.named_modules())
    places = [place for place, (name, _) in enumerate(layers) if f"{name.replace('.', '_')}_".startswith(early)]
    for _, layer in layers[: max(places, default=-1) + 1]:
        for parameter in layer.parameters(recurse=False):
            parameter.requires_grad_(False)


def _stages(files: EncoderFiles, **options: Any) -> Any:
    import timm

    try:
        return timm.create_model(f"local-dir:{files.folder}", pretrained=True, features_only=True, **options)
    except Exception as error:  # a damaged file raises whatever its reader does
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise ValueError(
            f"timm cannot load the stages of {files.name}: {cause}. Choose another `image_encoder`."
        ) from error
