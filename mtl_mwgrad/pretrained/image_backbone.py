"""A pretrained image encoder from timm, as a backbone."""

import json
import os
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.checks import require_extra
from mtl_mwgrad.copies import only_reads_tensors
from mtl_mwgrad.models.library_names import LibraryWrapper
from mtl_mwgrad.pickled_names import PicklesByPublicName
from mtl_mwgrad.pretrained.hub import EncoderFiles, encoder_files

#: timm's classes that return stages, each with the prefix of the names of the network that it wraps.
_WRAPPERS = {"FeatureGetterNet": "model.", "FeatureHookNet": "body.", "FeatureGraphNet": "graph_module."}


class Preprocessing(NamedTuple):
    """How an encoder saw its images when it was trained."""

    size: tuple[int, int]
    takes_any_size: bool
    interpolation: str
    mean: list[float]
    std: list[float]


class ImageBackbone(PicklesByPublicName, LibraryWrapper):
    """A pretrained image encoder. It takes pixels (B, 3, H, W), as uint8 or in 0..1, and pools its stages to (B, F).

    The early stages keep the colours and textures that the last one has learnt to ignore. They are averaged over the
    photo's top, middle, bottom and centre, which keeps its rough layout. The last stage is averaged over all of it.

    Args:
        encoder: A folder or a hub name that timm can load.
        fingerprint: What a model recorded of the encoder's files. Any other files are refused.
        max_stride: If it is set, the stages' maps are returned in place of pooled features, finest first, up to
            this stride. A decoder takes those.
        frozen_stride: Freeze the parameters of the early stages, up to this stride.
    """

    mean: Tensor
    std: Tensor

    def __init__(
        self, encoder: str, fingerprint: str | None = None, max_stride: int | None = None, frozen_stride: int = 0
    ) -> None:
        super().__init__()
        files = image_encoder_files(encoder, fingerprint)
        settings = preprocessing(files)
        self.max_stride = max_stride
        self.network = _stages(files)
        if max_stride is not None:
            stages = self.network.feature_info
            strides = zip(stages.out_indices, stages.reduction(), strict=True)
            kept = [index for index, stride in strides if stride <= max_stride]
            if not (kept and settings.takes_any_size):
                raise ValueError(
                    f"{encoder} takes one size of image only, or has no stage with a stride of at most {max_stride}. "
                    "For masks and maps, choose a convolutional `image_encoder`, such as timm/resnet18.a1_in1k."
                )
            self.network = _stages(files, out_indices=kept)
        self.network.to(memory_format=torch.channels_last)
        _freeze_early_stages(self.network, frozen_stride)
        self.stage_channels: list[int] = self.network.feature_info.channels()
        self.feature_dim = 4 * sum(self.stage_channels[:-1]) + self.stage_channels[-1]
        self.register_buffer("mean", torch.tensor(settings.mean).view(-1, 1, 1), persistent=False)
        self.register_buffer("std", torch.tensor(settings.std).view(-1, 1, 1), persistent=False)

    @only_reads_tensors
    def forward(self, pixels: Tensor) -> Tensor | list[Tensor]:
        pixels = pixels / 255 if pixels.dtype == torch.uint8 else pixels
        pixels = (pixels.to(self.mean.dtype) - self.mean) / self.std
        stages = self.network(pixels.contiguous(memory_format=torch.channels_last))
        if getattr(self.network, "output_fmt", None) == "NHWC":
            stages = [stage.permute(0, 3, 1, 2) for stage in stages]
        if self.max_stride:
            return list(stages)
        *early_stages, last_stage = stages
        regions = [region for stage in early_stages for region in _regions(stage)]
        regions.append(last_stage)
        return torch.cat([region.mean((2, 3)) for region in regions], 1)

    def library_names(self) -> dict[str, str]:
        """For each module's name here, its name in the whole network that `timm.create_model` gives.

        To return the stages, timm either wraps that network or flattens its names, so that stages.0 is stages_0.
        """
        import timm  # an optional extra, which is slow to import

        with torch.random.fork_rng(devices=[]):
            whole = timm.create_model(f"local-dir:{self.network.pretrained_cfg['file']}")
        originals = {_flattened(name): name for name, _ in whole.named_modules()}
        wrapper = _WRAPPERS.get(type(self.network).__name__, "")
        names = {}
        for name, _ in self.network.named_modules():
            flat_name = _flattened(name.removeprefix(wrapper))
            if flat_name in originals:
                names[f"network.{name}"] = originals[flat_name]
        return names


def _regions(maps: Tensor) -> list[Tensor]:
    """The top, middle and bottom thirds of maps (B, C, H, W), and their central ninth. Mirroring changes none."""
    height, width = maps.shape[2:]
    top = maps[:, :, : height - 2 * height // 3]
    middle = maps[:, :, height // 3 : height - height // 3]
    bottom = maps[:, :, 2 * height // 3 :]
    centre = middle[..., width // 3 : width - width // 3]
    return [top, middle, bottom, centre]


def image_encoder_files(encoder: str, fingerprint: str | None = None) -> EncoderFiles:
    """Find an image encoder, and download it if this machine lacks it. timm's own names, such as resnet18, work too."""
    require_extra("photos", "timm")
    if "/" not in encoder and not os.path.isdir(encoder):
        import timm  # an optional extra, which is slow to import

        if timm.is_model(encoder):
            tagged = encoder if "." in encoder else f"{encoder}.{timm.get_pretrained_cfg(encoder).tag}"
            encoder = f"timm/{tagged}"
    files = encoder_files(encoder, fingerprint)
    preprocessing(files)  # it refuses a model that is not timm's
    return files


def preprocessing(files: EncoderFiles) -> Preprocessing:
    """Read it from the encoder's configuration, which is much faster than importing timm."""
    try:
        config = json.loads((files.folder / "config.json").read_text(encoding="utf-8"))
        settings = config.get("pretrained_cfg", config)
        channels, height, width = settings["input_size"]
        mean = settings["mean"]
        std = settings["std"]
    except (ValueError, KeyError):
        raise ValueError(
            f"{files.name} is not one of timm's models, so it cannot be the `image_encoder`. Choose one from "
            "huggingface.co/timm, such as timm/resnet18.a1_in1k, or a folder that timm's save_for_hf wrote."
        ) from None
    if channels != 3:
        raise ValueError(f"{files.name} takes {channels} channels. Choose an `image_encoder` for colour photos.")
    built_for = config.get("model_args", {}).get("img_size")
    if built_for:
        height, width = built_for if isinstance(built_for, list) else (built_for, built_for)
    is_fixed = built_for or settings.get("fixed_input_size", False)
    return Preprocessing((height, width), not is_fixed, settings.get("interpolation", "bilinear"), mean, std)


def _freeze_early_stages(network: Any, max_stride: int) -> None:
    """Freeze every layer up to the end of the last stage whose stride is at most `max_stride`.

    timm registers the layers in the order in which they run.
    """
    stages = zip(network.feature_info.module_name(), network.feature_info.reduction(), strict=True)
    early_prefixes = tuple(_flattened(name) + "_" for name, stride in stages if stride <= max_stride)
    layers = list(network.named_modules())
    count = 0
    for place, (name, _) in enumerate(layers):
        if (_flattened(name) + "_").startswith(early_prefixes):
            count = place + 1
    for _, layer in layers[:count]:
        for parameter in layer.parameters(recurse=False):
            parameter.requires_grad_(False)


def _flattened(name: str) -> str:
    """timm may flatten a module's name when it returns stages, so that stages.0 becomes stages_0."""
    return name.replace(".", "_")


def _stages(files: EncoderFiles, **options: Any) -> Any:
    """The encoder as a network of timm's that returns the maps of its stages."""
    import timm  # an optional extra, which is slow to import

    try:
        return timm.create_model(f"local-dir:{files.folder}", pretrained=True, features_only=True, **options)
    except Exception as error:  # a damaged file raises whatever its reader does
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise ValueError(
            f"timm cannot load the stages of {files.name}: {cause}. Choose another `image_encoder`."
        ) from error
