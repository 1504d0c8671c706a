"""Write a checkpoint as a torch.export program or as ONNX. Both run without this package, at any batch size."""

from pathlib import Path
from typing import Any

import torch

from mtl_mwgrad.checks import require_count, require_extra
from mtl_mwgrad.cli.settings.flags import Parser
from mtl_mwgrad.files import as_json, replacing, require_writable
from mtl_mwgrad.models import exporting
from mtl_mwgrad.structures import tensors_in
from mtl_mwgrad.training.loading import load


def run(arguments: list[str]) -> None:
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
    options = parser.parse_args(arguments)
    if options.peft is not None:
        if options.particle is None:
            raise ValueError("A folder for peft holds one particle's adapters. Choose it, as in --particle 0.")
        load(options.ckpt_path, trust=options.trust).save_adapters(options.peft, options.particle)
        print(f"Wrote {options.peft}. It holds the adapters, and no heads.")
        return
    if is_onnx := options.output.suffix.lower() == ".onnx":
        require_extra("onnx", "onnx", "onnxscript")
    require_writable(options.output, options.ckpt_path)
    model = load(options.ckpt_path, trust=options.trust)
    model = model if options.particle is None else model.particle(options.particle)
    encoder: Any = model.ensemble.encoder
    if options.input_shape:
        require_count(input_shape=min(map(min, options.input_shape)))
        dtype = torch.long if options.integers else model.weights.dtype
        example: Any = tuple(torch.zeros(2, *shape, dtype=dtype) for shape in options.input_shape)
        about = {"shape": options.input_shape if len(example) > 1 else options.input_shape[0]}
        example = example if len(example) > 1 else example[0]
    elif encoder is not None and (example := encoder.example(2)) is not None:
        about = encoder.input_description()
    else:
        raise ValueError("This checkpoint does not know its inputs. Give one example's shape: --input_shape 3 64 64.")

    program = exporting.traced(model.ensemble, example)
    tasks = model.ensemble.answering()
    notes = as_json({"input": about, "classes": {name: model.tasks[name].classes for name in tasks}})
    tensors = tensors_in(example)
    inputs = {f"inputs_{place}" if len(tensors) > 1 else "inputs": tensor for place, tensor in enumerate(tensors)}
    inputs = example if isinstance(example, dict) else inputs
    content = exporting.as_onnx(program, notes, [*inputs], tasks) if is_onnx else exporting.as_pt2(program, notes)
    with replacing(options.output) as partial:
        partial.write_bytes(content)
    takes = "; ".join(f"{name}, {_described(tensor)}" for name, tensor in inputs.items())
    print(
        f"Wrote {options.output}. It takes {f'these by name: {takes}' if len(inputs) > 1 else _described(tensors[0])}."
    )
    for column in about.get("prepared", ()):
        print(f"You must prepare {column}.")
    if "prepared" in about:
        print("In Python, load(CHECKPOINT).ensemble.encoder.encode(table).to('cpu') does that.")


def _described(tensor: torch.Tensor) -> str:
    kind = "a float" if tensor.is_floating_point() else "an int64"
    return f"{kind} tensor of shape (batch, {str(list(tensor.shape[1:]))[1:-1]})"
