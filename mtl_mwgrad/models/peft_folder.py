"""One particle's adapters as a folder that `peft.PeftModel.from_pretrained` loads."""

import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from torch import nn

from mtl_mwgrad.checks import listed, require_extra
from mtl_mwgrad.files import replacing, write_json
from mtl_mwgrad.models.adapted_base import adapted_trunks
from mtl_mwgrad.models.base_ensemble import BaseEnsemble
from mtl_mwgrad.models.library_names import library_names
from mtl_mwgrad.models.lora import is_transposed


def write_for_peft(ensemble: BaseEnsemble, particle: int, folder: Path) -> None:
    """Write the adapters alone. Those of a shipped encoder are named as in the library's network that it wraps."""
    adapted = ensemble.adapted
    if adapted is None:
        raise ValueError("This model has no adapters to save. Train it with `adapters`, and do not merge them first.")
    require_extra("text", "safetensors")
    from safetensors.torch import save  # it comes with an optional extra

    names = _names_for_peft(adapted.base, adapted.layers)
    pairs = adapted_trunks(ensemble.trunks)[particle].pairs()
    tensors = {}
    for name, pair in zip(names, pairs, strict=True):
        tensors[f"base_model.model.{name}.lora_A.weight"] = pair.A.detach().cpu().contiguous()
        tensors[f"base_model.model.{name}.lora_B.weight"] = pair.B.detach().cpu().contiguous()
    with replacing(folder / "adapter_model.safetensors") as partial:
        partial.write_bytes(save(tensors))
    config = {
        "peft_type": "LORA",
        "r": adapted.settings.rank,
        "lora_alpha": adapted.settings.rank,  # peft scales B A by lora_alpha / r
        # This is a regular expression, because peft would take each name in a list for the ending of a name.
        "target_modules": "|".join(re.escape(name) for name in names),
        "fan_in_fan_out": any(is_transposed(layer) for layer in adapted.layers.values()),
    }
    write_json(folder / "adapter_config.json", config)


def _names_for_peft(base: nn.Module, layers: Collection[str]) -> list[str]:
    """The layers' names in the networks that peft will load the folder on.

    peft takes from a folder the layers that its network has. So one folder serves several encoders, as long as their
    layers have different names.
    """
    names = library_names(base)
    foreign = [layer for layer in layers if layer not in names]
    if foreign:
        raise ValueError(
            f"The library's own network has no {listed(foreign)}, so peft could not load the adapters there. Leave "
            "those out of LoRA's `layers`, or take the merged model from `particle`."
        )
    uses = Counter(names.values())
    ambiguous = [names[layer] for layer in layers if uses[names[layer]] > 1]
    if ambiguous:
        raise ValueError(
            f"Several of the backbone's encoders have a layer {listed(ambiguous)}, so peft could not tell whose "
            "adapters these are. Take the merged model from `particle`."
        )
    return [names[layer] for layer in layers]
