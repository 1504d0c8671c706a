import zipfile
from pathlib import Path

import pytest
import torch

from mtl_mwgrad.checkpoints import checkpoint_format
from tests.helpers import loader, quiet_trainer, saved, tiny_data, tiny_model


@pytest.fixture
def path():
    trainer = quiet_trainer(max_steps=1)
    trainer.fit(tiny_model(), loader(*tiny_data()))
    return Path(saved(trainer))


@pytest.mark.parametrize("part", ["weights", "settings", "start", "directory", "end"])
def test_a_zeroed_block_is_refused_by_name(part, path):
    content, state = path.read_bytes(), checkpoint_format.read(path)["state_dict"]
    weights = max((value for key, value in state.items() if "trunks" in key), key=torch.numel)
    start = {
        "weights": content.index(weights.numpy().tobytes()[:16]),
        "settings": content.index(b"num_particles"),
        "start": 0,
        "directory": content.index(b"PK\x01\x02"),
        "end": len(content) - 128,
    }[part]
    size = 128 if part == "end" else 12
    Path("copy.ckpt").write_bytes(content[:start] + bytes(size) + content[start + size :])
    with pytest.raises(ValueError, match=r"copy\.ckpt is cut off, damaged"):
        checkpoint_format.read("copy.ckpt")


def test_a_file_that_is_no_archive_still_opens(path):
    torch.save(checkpoint_format.read(path), "plain.ckpt", _use_new_zipfile_serialization=False)
    assert checkpoint_format.read("plain.ckpt")["global_step"] == 1


@pytest.mark.skipif(not hasattr(torch.serialization, "set_crc32_options"), reason="this torch always writes CRCs")
def test_an_archive_without_crcs_still_opens(path):
    torch.serialization.set_crc32_options(False)
    try:
        torch.save(checkpoint_format.read(path), "quick.ckpt")
    finally:
        torch.serialization.set_crc32_options(True)
    with zipfile.ZipFile("quick.ckpt") as archive:
        assert archive.testzip()
    assert checkpoint_format.read("quick.ckpt")["global_step"] == 1


def test_lightnings_own_reader_is_checked_too(path):
    content, state = path.read_bytes(), checkpoint_format.read(path)["state_dict"]
    start = content.index(state["ensemble.trunks.0.0.weight"].numpy().tobytes())
    path.write_bytes(content[:start] + bytes(12) + content[start + 12 :])
    with pytest.raises(ValueError, match=r"model\.ckpt is cut off, damaged"):
        quiet_trainer().test(tiny_model(), loader(*tiny_data()), ckpt_path=path)
