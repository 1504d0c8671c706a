"""Downloading through torchvision, which by itself would wait forever on a silent network."""

import gzip
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

from mtl_mwgrad.files import move_into_place, require_writable, unwritable

#: Seconds without a new byte after which a mirror is given up.
PATIENCE = 6.0


def download(dataset: str, filename: str, folder: Path) -> Path:
    """Fetch one file of `torchvision.datasets.<dataset>`. Only a complete file reaches `folder`."""
    from torchvision import datasets

    require_writable(folder / filename)
    problem = "no mirror is known"
    for mirror in getattr(datasets, dataset).mirrors:
        with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
            problem = _try_url(f"{mirror}{filename}", Path(scratch) / filename)
            if not problem:
                try:
                    move_into_place(Path(scratch) / filename, folder / filename)
                except OSError as error:
                    raise unwritable(folder / filename, error) from error
                return folder / filename
    raise ConnectionError(problem)


def _try_url(url: str, path: Path) -> str:
    """Download `url` to `path`. Returns what went wrong, or an empty string."""
    from torchvision.datasets.utils import download_url

    problem = f"no answer for {PATIENCE:.0f} seconds"

    def fetch() -> None:
        nonlocal problem
        try:
            download_url(url, str(path.parent), path.name)
            gzip.decompress(path.read_bytes())  # torchvision takes a dropped connection for the file's end
            problem = ""
        except Exception as error:
            problem = str(error)

    thread = threading.Thread(target=fetch, daemon=True)
    thread.start()
    received, before = 0, -1
    while thread.is_alive() and received > before:
        thread.join(PATIENCE)
        before = received
        with suppress(FileNotFoundError):
            received = path.stat().st_size
    return problem
