"""A model as a program that runs without this package: torch.export's, or ONNX. Or its adapters, for peft."""

import io
import logging
import re
import warnings
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, fx, nn

from mtl_mwgrad.checks import listed, require_extra
from mtl_mwgrad.files import replacing, write_json
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.lora import is_transposed, library_names
from mtl_mwgrad.structures import map_tensors
from mtl_mwgrad.tasks.task import Prediction

#: ONNX's container holds no more.
ONNX_LIMIT = 2**31


class _PlainOutputs(nn.Module):
    """Dictionaries in place of `Prediction`, a class that the program's users do not have."""

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__()
        self.ensemble = ensemble
        self.merged = nn.ModuleList(group.task for group in ensemble.groups if len(group) > 1)

    def forward(self, inputs: Any) -> dict[str, dict[str, Tensor]]:
        # One tensor in two fields, as a regression's mean and value are, would be one output in ONNX.
        return {
            name: {key: field.clone() for key, field in prediction._asdict().items()}
            for name, prediction in self.ensemble(inputs).items()
        }


def traced(ensemble: Ensemble, example: Any) -> torch.export.ExportedProgram:
    """With a free batch size, and tied to no device. It changes `ensemble`."""
    for parameter in ensemble.parameters():  # the archive's writer warns about channels-last weights
        parameter.data = parameter.data.contiguous()
    module = _PlainOutputs(ensemble).eval().requires_grad_(False)
    try:
        module(example)
        _register_tensors(module)
        free = {0: torch.export.Dim.DYNAMIC}
        shapes = (map_tensors(lambda _: free, example),)
        program = torch.export.export(
            module, (map_tensors(Tensor.clone, example),), dynamic_shapes=shapes, strict=False
        )
    except (RuntimeError, TypeError, IndexError) as error:
        raise ValueError(f"torch.export cannot trace this model: {str(error).strip().splitlines()[0]}") from error
    for part in program.graph_module.modules():
        if isinstance(part, fx.GraphModule):
            _untie_from_device(part.graph)
            part.recompile()
    return program


def _untie_from_device(graph: fx.Graph) -> None:
    """`.to(device)` moves neither a constant nor a device that an operation names. Make those follow the weights."""
    aten, nodes = torch.ops.aten, list(graph.nodes)
    first = next((node for node in nodes if isinstance(node.meta.get("val"), Tensor)), None)
    for node in nodes:
        if "_assert_tensor_metadata" in str(node.target):
            graph.erase_node(node)
        elif "device" in node.kwargs or node.target in (aten.to.device, aten.lift_fresh_copy.default):
            if node.target is aten.to.device:
                node.target, node.args = aten.to.dtype, (node.args[0], *node.args[2:])
            elif any(isinstance(source.meta.get("val"), Tensor) for source in node.all_input_nodes):
                node.kwargs = {key: value for key, value in node.kwargs.items() if key != "device"}
            value, users = node.meta["val"], list(node.users)
            with graph.inserting_before(node.next):
                like = graph.call_function(aten.new_zeros.default, (first, [1]), {"dtype": value.dtype})
                moved = graph.call_function(aten.type_as.default, (node, like))
            like.meta, moved.meta = node.meta | {"val": value.new_zeros(1)}, dict(node.meta)
            for user in users:
                user.replace_input_with(node, moved)


def as_pt2(program: torch.export.ExportedProgram, about: str) -> bytes:
    torch.export.save(program, buffer := io.BytesIO(), extra_files={"mwgrad.json": about})
    return buffer.getvalue()


def as_onnx(program: torch.export.ExportedProgram, about: str, inputs: list[str], tasks: list[str]) -> bytes:
    if sum(tensor.nbytes for tensor in program.state_dict.values()) >= ONNX_LIMIT:
        raise ValueError("The model is larger than the 2 GiB that one ONNX file holds. Export it as .pt2.")
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about torch's own internals
        try:
            names = [f"{task}/{field}" for task in tasks for field in Prediction._fields]
            exported: Any = torch.onnx.export(
                program, (), input_names=inputs, output_names=names, dynamo=True, verbose=False
            )
        except torch.onnx.OnnxExporterError as error:
            cause = str(error.__cause__ or error).strip().splitlines()[0]
            raise ValueError(f"ONNX cannot express this model: {cause}. Export it as .pt2.") from error
    exported.model.metadata_props["mwgrad.json"] = about
    return exported.model_proto.SerializeToString()


def write_for_peft(ensemble: Ensemble, particle: int, folder: Path) -> None:
    """The adapters alone. Those of a shipped encoder are named as in the library's network that it wraps."""
    if (adapted := ensemble.adapted) is None:
        raise ValueError("This model has no adapters to save. Train it with `adapters`, and do not merge them first.")
    require_extra("text", "safetensors")
    from safetensors.torch import save

    names = _names_for_peft(adapted.base, adapted.layers)
    pairs = list(ensemble.trunks[particle].adapters.values())
    tensors = {
        f"base_model.model.{name}.lora_{side}.weight": matrix.detach().cpu().contiguous()
        for name, pair in zip(names, pairs, strict=True)
        for side, matrix in pair.named_parameters()
    }
    with replacing(folder / "adapter_model.safetensors") as partial:
        partial.write_bytes(save(tensors))
    config = {"peft_type": "LORA", "r": len(pairs[0].A), "lora_alpha": len(pairs[0].A)}
    config["target_modules"] = "|".join(map(re.escape, names))  # in a list, peft would take each for an ending
    config["fan_in_fan_out"] = any(map(is_transposed, adapted.layers.values()))
    write_json(folder / "adapter_config.json", config)


def _names_for_peft(base: nn.Module, layers: Collection[str]) -> list[str]:
    """peft takes from a folder the layers that its network has. So one folder serves several, if their names differ."""
    names = library_names(base)
    if foreign := [layer for layer in layers if layer not in names]:
        raise ValueError(
            f"The library's own network has no {listed(foreign)}, so peft could not load the adapters there. Leave "
            "those out of LoRA's `layers`, or take the merged model from `particle`."
        )
    uses = Counter(names.values())
    if shared := [names[layer] for layer in layers if uses[names[layer]] > 1]:
        raise ValueError(
            f"Several of the backbone's encoders have a layer {listed(shared)}, so peft could not tell whose adapters "
            "these are. Take the merged model from `particle`."
        )
    return [names[layer] for layer in layers]


def _register_tensors(module: nn.Module) -> None:
    """A tensor that is a plain attribute would become a constant, which `.to(device)` leaves behind."""
    for part in module.modules():
        for name in [name for name, value in vars(part).items() if isinstance(value, Tensor)]:
            part.register_buffer(name, vars(part).pop(name).clone(), persistent=False)
