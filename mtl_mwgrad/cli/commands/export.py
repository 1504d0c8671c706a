"""Write a checkpoint as a torch.export program, which runs with torch alone and at any batch size."""

import io
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.cli.flags import Parser
from mtl_mwgrad.files import as_json, replacing, require_writable
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.training.loading import load


class _PlainOutputs(nn.Module):
    """Dictionaries in place of `Prediction`, a class that the program's users do not have."""

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__()
        self.ensemble = ensemble

    def forward(self, inputs: Tensor) -> dict[str, dict[str, Tensor]]:
        return {name: prediction._asdict() for name, prediction in self.ensemble(inputs).items()}


def run(arguments: list[str]) -> None:
    parser = Parser("export", __doc__)
    parser.add_checkpoint()
    parser.add_argument("--output", type=Path, default=Path("model.pt2"), metavar="FILE", help="default: model.pt2")
    parser.add_argument(
        "--input_shape", type=int, nargs="+", metavar="N", help="of one example, for a model trained on your tensors"
    )
    options = parser.parse_args(arguments)
    require_writable(options.output, options.ckpt_path)
    model = load(options.ckpt_path, trust=options.trust)
    encoder: Any = model.ensemble.encoder
    if options.input_shape:
        require_count(input_shape=min(options.input_shape))
        example, about = torch.zeros(2, *options.input_shape, dtype=model.weights.dtype), {"shape": options.input_shape}
    elif encoder is not None:
        example, about = encoder.example(2), encoder.input_description()
    else:
        raise ValueError("This checkpoint does not know its inputs. Give one example's shape: --input_shape 3 64 64.")

    model.to(memory_format=torch.contiguous_format)  # the archive's writer warns about channels-last weights
    try:
        free_batch = ({0: torch.export.Dim.DYNAMIC},)
        program = torch.export.export(_PlainOutputs(model.ensemble).eval(), (example,), dynamic_shapes=free_batch)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"torch.export cannot trace this model: {str(error).strip().splitlines()[0]}") from error
    classes = {name: task.classes for name, task in model.tasks.items()}
    buffer = io.BytesIO()
    torch.export.save(program, buffer, extra_files={"mwgrad.json": as_json({"input": about, "classes": classes})})
    with replacing(options.output) as partial:
        partial.write_bytes(buffer.getbuffer())
    print(f"Wrote {options.output}. It takes a float tensor of shape (batch, {str(list(example.shape[1:]))[1:-1]}).")
