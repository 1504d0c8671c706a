"""Write a checkpoint as a torch.export program or as ONNX. Both run without this package, at any batch size."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from mtl_mwgrad.checks import require_count, require_extra
from mtl_mwgrad.cli.settings.flags import Parser
from mtl_mwgrad.cli.stored_models import load_model
from mtl_mwgrad.data.encoder import InputEncoder
from mtl_mwgrad.files import as_json, replacing, require_writable
from mtl_mwgrad.models import exporting
from mtl_mwgrad.structures import tensors_in
from mtl_mwgrad.training.module import MWGraDModule

Example = torch.Tensor | tuple[torch.Tensor, ...] | dict[str, torch.Tensor]


def _parser() -> Parser:
    parser = Parser("export", __doc__)
    parser.add_checkpoint()
    parser.add_argument(
        "--output", type=Path, default=Path("model.pt2"), metavar="FILE", help="model.pt2, or model.onnx"
    )
    shape = "of one example, for a model trained on your tensors; repeat it for a tuple"
    parser.add_argument("--input_shape", type=int, nargs="+", action="append", metavar="N", help=shape)
    parser.add_argument("--integers", action="store_true", help="those tensors hold int64, such as token ids")
    parser.add_argument("--particle", type=int, metavar="I", help="export this one particle, counted from 0")
    parser.add_argument("--peft", type=Path, metavar="DIR", help="write only that particle's adapters, for peft")
    return parser


def run(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    if options.peft is None:
        _export_program(options)
    else:
        _export_adapters(options)


def _export_adapters(options: Namespace) -> None:
    if options.particle is None:
        raise ValueError("A folder for peft holds one particle's adapters. Choose it, as in --particle 0.")
    load_model(options.ckpt_path, options.trust).save_adapters(options.peft, options.particle)
    print(f"Wrote {options.peft}. It holds the adapters, and no heads.")


def _export_program(options: Namespace) -> None:
    is_onnx = options.output.suffix.lower() == ".onnx"
    if is_onnx:
        require_extra("onnx", "onnx", "onnxscript")
    require_writable(options.output, options.ckpt_path)
    model = load_model(options.ckpt_path, options.trust)
    if options.particle is not None:
        model = model.particle(options.particle)
    example, description = _example(model, options)
    inputs = _named(example)

    program = exporting.traced(model.ensemble, example)
    tasks = model.ensemble.answering()
    notes = as_json({"input": description, "classes": {name: model.tasks[name].classes for name in tasks}})
    content = exporting.as_onnx(program, notes, list(inputs), tasks) if is_onnx else exporting.as_pt2(program, notes)
    with replacing(options.output) as partial:
        partial.write_bytes(content)

    print(f"Wrote {options.output}. It takes {_described_inputs(inputs)}.")
    if "prepared" in description:
        for column in description["prepared"]:
            print(f"You must prepare {column}.")
        print("In Python, load(CHECKPOINT).ensemble.encoder.encode(table).to('cpu') does that.")


def _example(model: MWGraDModule, options: Namespace) -> tuple[Example, dict[str, Any]]:
    """A batch of two inputs to trace the model with, and what the program's notes say of its inputs."""
    shapes = options.input_shape
    if shapes:
        require_count(input_shape=min(min(shape) for shape in shapes))
        dtype = torch.long if options.integers else model.weights.dtype
        tensors = tuple(torch.zeros(2, *shape, dtype=dtype) for shape in shapes)
        if len(tensors) == 1:
            return tensors[0], {"shape": shapes[0]}
        return tensors, {"shape": shapes}
    encoder = model.ensemble.encoder
    if isinstance(encoder, InputEncoder):
        example = encoder.example(2)
        if example is not None:
            return example, encoder.input_description()
    raise ValueError("This checkpoint does not know its inputs. Give one example's shape: --input_shape 3 64 64.")


def _named(example: Example) -> dict[str, torch.Tensor]:
    """The example's tensors, under the names by which the program takes them."""
    if isinstance(example, dict):
        return example
    tensors = tensors_in(example)
    if len(tensors) == 1:
        return {"inputs": tensors[0]}
    return {f"inputs_{place}": tensor for place, tensor in enumerate(tensors)}


def _described_inputs(inputs: dict[str, torch.Tensor]) -> str:
    if len(inputs) == 1:
        return _described(*inputs.values())
    return "these by name: " + "; ".join(f"{name}, {_described(tensor)}" for name, tensor in inputs.items())


def _described(tensor: torch.Tensor) -> str:
    kind = "a float" if tensor.is_floating_point() else "an int64"
    sizes = ", ".join(str(size) for size in tensor.shape[1:])
    return f"{kind} tensor of shape (batch, {sizes})"
