"""A model as a program that runs without this package: torch.export's, or ONNX."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, fx, nn

from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.structures import map_tensors
from mtl_mwgrad.tasks.task import Prediction

#: The most bytes that an ONNX file holds.
ONNX_LIMIT = 2**31


class _PlainOutputs(nn.Module):
    """The ensemble with dictionaries in place of `Prediction`, a class that the program's users do not have."""

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__()
        self.ensemble = ensemble
        # A group's merged task is no submodule of the ensemble, and the program needs its tensors too.
        self.merged = nn.ModuleList(group.task for group in ensemble.groups if len(group) > 1)

    def forward(self, inputs: Any) -> dict[str, dict[str, Tensor]]:
        outputs = {}
        for name, prediction in self.ensemble(inputs).items():
            # One tensor in two fields, as a regression's mean and value are, would be one output in ONNX.
            outputs[name] = {key: field.clone() for key, field in prediction._asdict().items()}
        return outputs


def traced(ensemble: Ensemble, example: Any) -> torch.export.ExportedProgram:
    """The ensemble as a program that takes any batch size and can move to any device. This changes the `ensemble`."""
    for parameter in ensemble.parameters():  # the archive's writer warns about channels-last weights
        parameter.data = parameter.data.contiguous()
    module = _PlainOutputs(ensemble).eval().requires_grad_(False)
    try:
        module(example)  # some tensors are made only on first use
        _register_tensors(module)
        shapes = map_tensors(lambda _: {0: torch.export.Dim.DYNAMIC}, example)
        inputs = map_tensors(Tensor.clone, example)
        program = torch.export.export(module, (inputs,), dynamic_shapes=(shapes,), strict=False)
    except (RuntimeError, TypeError, IndexError) as error:
        raise ValueError(f"torch.export cannot trace this model: {_first_line(error)}") from error
    for part in program.graph_module.modules():
        if isinstance(part, fx.GraphModule):
            _untie_from_device(part.graph)
            part.recompile()
    return program


def as_pt2(program: torch.export.ExportedProgram, about: str) -> bytes:
    """The content of a .pt2 file, with `about` in it as mwgrad.json."""
    buffer = io.BytesIO()
    torch.export.save(program, buffer, extra_files={"mwgrad.json": about})
    return buffer.getvalue()


def as_onnx(program: torch.export.ExportedProgram, about: str, inputs: list[str], tasks: list[str]) -> bytes:
    """The content of an ONNX file whose inputs have these names, with `about` in its metadata as mwgrad.json."""
    if sum(tensor.nbytes for tensor in program.state_dict.values()) >= ONNX_LIMIT:
        raise ValueError("The model is larger than the 2 GiB that one ONNX file holds. Export it as .pt2.")
    outputs = [f"{task}/{field}" for task in tasks for field in Prediction._fields]
    try:
        with _quiet_onnx_exporter():
            exported = torch.onnx.export(
                program, (), input_names=inputs, output_names=outputs, dynamo=True, verbose=False
            )
    except torch.onnx.OnnxExporterError as error:
        cause = _first_line(error.__cause__ or error)
        raise ValueError(f"ONNX cannot express this model: {cause}. Export it as .pt2.") from error
    assert exported is not None  # only the older exporter returns None
    exported.model.metadata_props["mwgrad.json"] = about
    return exported.model_proto.SerializeToString()


@contextmanager
def _quiet_onnx_exporter() -> Iterator[None]:
    """The exporter's warnings are about torch's own internals, which a user cannot change."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0]


def _register_tensors(module: nn.Module) -> None:
    """Make a buffer of each tensor that is a plain attribute. As a constant, `.to(device)` would leave it behind."""
    for part in module.modules():
        tensors = {name: value for name, value in vars(part).items() if isinstance(value, Tensor)}
        for name, tensor in tensors.items():
            delattr(part, name)
            part.register_buffer(name, tensor.clone(), persistent=False)


def _untie_from_device(graph: fx.Graph) -> None:
    """`.to(device)` moves neither a constant nor a device that an operation names. Make those follow the weights."""
    aten = torch.ops.aten
    nodes = list(graph.nodes)
    first_tensor = next((node for node in nodes if _is_tensor(node)), None)
    for node in nodes:
        if "_assert_tensor_metadata" in str(node.target):
            graph.erase_node(node)
        elif node.target is aten.to.device:
            tensor, _, *others = node.args
            node.target = aten.to.dtype
            node.args = (tensor, *others)
            _move_result(graph, node, first_tensor)
        elif "device" in node.kwargs or node.target is aten.lift_fresh_copy.default:
            if any(_is_tensor(source) for source in node.all_input_nodes):  # the result then takes that one's device
                node.kwargs = {key: value for key, value in node.kwargs.items() if key != "device"}
            _move_result(graph, node, first_tensor)


def _move_result(graph: fx.Graph, node: fx.Node, to_device_of: fx.Node | None) -> None:
    """Let all users of the `node` get its result on the device that another tensor has when the program runs."""
    aten = torch.ops.aten
    result = node.meta["val"]
    users = list(node.users)
    with graph.inserting_before(node.next):
        like = graph.call_function(aten.new_zeros.default, (to_device_of, [1]), {"dtype": result.dtype})
        moved = graph.call_function(aten.type_as.default, (node, like))
    like.meta = node.meta | {"val": result.new_zeros(1)}
    moved.meta = dict(node.meta)
    for user in users:
        user.replace_input_with(node, moved)


def _is_tensor(node: fx.Node) -> bool:
    return isinstance(node.meta.get("val"), Tensor)
