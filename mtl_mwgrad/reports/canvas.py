"""What all plots share. Needs the `plots` extra."""

from pathlib import Path

from matplotlib.figure import Figure

from mtl_mwgrad.files import replacing


def new_figure(width: float, height: float) -> Figure:
    """A figure of this size in inches. It is made without pyplot, so that no display or global state is involved."""
    return Figure(figsize=(width, height), layout="constrained")


def literal(text: str) -> str:
    """`text` with its dollar signs escaped, which Matplotlib would read as mathematics."""
    return text.replace("$", r"\$")


def save(figure: Figure, path: Path, dpi: int = 110) -> Path:
    with replacing(path) as partial:
        figure.savefig(partial, dpi=dpi)
    return path
