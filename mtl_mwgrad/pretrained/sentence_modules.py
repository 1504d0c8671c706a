"""What a sentence-transformers model puts around its transformer: a prompt, a pooling and dense layers."""

import json
import logging
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

log = logging.getLogger(__name__)

#: Each way to pool, in the order in which several are joined, with its switch in older configurations.
_SWITCH_BY_MODE = {
    "cls": "pooling_mode_cls_token",
    "max": "pooling_mode_max_tokens",
    "mean": "pooling_mode_mean_tokens",
    "mean_sqrt_len_tokens": "pooling_mode_mean_sqrt_len_tokens",
    "weightedmean": "pooling_mode_weightedmean_tokens",
    "lasttoken": "pooling_mode_lasttoken",
}
_ACTIVATIONS = ("Identity", "Tanh", "ReLU", "GELU", "SiLU", "Sigmoid")


class SentenceModules(NamedTuple):
    """The defaults are the tokens' plain mean. A last scaling to length 1 is left out: it only hides the length."""

    #: The ways to pool the tokens, whose results are joined.
    modes: tuple[str, ...] = ("mean",)
    #: What is put in front of each text.
    prompt: str = ""
    #: Whether the prompt's tokens count in the pooling.
    pools_prompt: bool = True
    #: For each dense layer after the pooling, its subfolder and its activation.
    dense: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(cls, folder: Path) -> "SentenceModules":
        """The modules of the encoder in this folder, or the defaults if they cannot be followed."""
        try:
            return _read_modules(folder)
        except (OSError, ValueError, LookupError, TypeError) as error:
            log.warning("The pooling of %s cannot be followed (%r), so its tokens' mean is taken.", folder, error)
            return cls()


def listed_modules(folder: Path) -> list[tuple[str, str]]:
    """Each module's kind and subfolder. The kind of one that is not sentence-transformers' own is its whole path."""
    if not (folder / "modules.json").is_file():
        return []
    modules = []
    for module in _read_json(folder / "modules.json"):
        kind = module["type"]
        if kind.startswith("sentence_transformers."):
            kind = kind.rpartition(".")[2]
        modules.append((kind, module["path"]))
    return modules


def dense_layer(weights: Path, activation: str) -> nn.Module:
    from safetensors.torch import load_file  # it comes with an optional extra

    state = load_file(weights) if weights.suffix == ".safetensors" else torch.load(weights, "cpu", weights_only=True)
    outputs, inputs = state["linear.weight"].shape
    linear = nn.Linear(inputs, outputs, bias="linear.bias" in state)
    linear.load_state_dict({key.removeprefix("linear."): value for key, value in state.items()})
    return nn.Sequential(linear, getattr(nn, activation)())


def pooled(tokens: Tensor, is_pooled: Tensor, mode: str) -> Tensor:
    """From (B, T, F) to (B, F). `is_pooled` (B, T) marks one run of tokens in each row. An empty row gives zeros."""
    if mode == "max":
        largest = tokens.masked_fill(~is_pooled[..., None], torch.finfo(tokens.dtype).min).amax(1)
        return largest * is_pooled.any(1, keepdim=True)
    weights = is_pooled.long()
    if mode == "cls":
        weights = weights * (weights.cumsum(1) == 1)
    elif mode == "lasttoken":
        weights = weights * (weights.cumsum(1) == weights.sum(1, keepdim=True))
    elif mode == "weightedmean":
        weights = weights * torch.ones_like(weights).cumsum(1)
    total = weights.sum(1, keepdim=True).clamp(min=1)
    divisor = total.to(tokens.dtype).sqrt() if mode == "mean_sqrt_len_tokens" else total
    return (tokens * weights[..., None]).sum(1) / divisor


def _read_modules(folder: Path) -> SentenceModules:
    modules = listed_modules(folder)
    if not modules:
        return SentenceModules()
    if modules[-1][0] == "Normalize":
        modules.pop()
    kinds = [kind for kind, _ in modules]
    if kinds[:2] != ["Transformer", "Pooling"] or any(kind != "Dense" for kind in kinds[2:]):
        raise ValueError(f"its modules are {', '.join(kinds)}")
    _, pooling_folder, *dense_folders = [subfolder for _, subfolder in modules]
    pooling = _read_json(folder / pooling_folder / "config.json")
    prompt = _default_prompt(folder)
    return SentenceModules(
        modes=_pooling_modes(pooling),
        prompt=prompt,
        pools_prompt=pooling.get("include_prompt", True) or not prompt,
        dense=tuple((subfolder, _activation(folder / subfolder)) for subfolder in dense_folders),
    )


def _pooling_modes(pooling: dict[str, Any]) -> tuple[str, ...]:
    switched_on = [mode for mode, switch in _SWITCH_BY_MODE.items() if pooling.get(switch)]
    modes = pooling.get("pooling_mode") or switched_on or ["mean"]
    if isinstance(modes, str):
        modes = [modes]
    unknown = [mode for mode in modes if mode not in _SWITCH_BY_MODE]
    if unknown:
        raise ValueError(f"it has {', '.join(unknown)}")
    return tuple(modes)


def _activation(dense_folder: Path) -> str:
    settings = _read_json(dense_folder / "config.json")
    if settings.get("use_residual"):
        raise ValueError("it has a residual layer")
    activation = settings.get("activation_function", "Tanh").rpartition(".")[2]
    if activation not in _ACTIVATIONS:
        raise ValueError(f"it has {activation}")
    return activation


def _default_prompt(folder: Path) -> str:
    file = folder / "config_sentence_transformers.json"
    settings = _read_json(file) if file.is_file() else {}
    name = settings.get("default_prompt_name")
    return settings["prompts"][name] if name else ""


def _read_json(file: Path) -> Any:
    return json.loads(file.read_text(encoding="utf-8"))
