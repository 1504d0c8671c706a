"""A plain model never stands in for a subclass."""

from functools import partial

import numpy as np
import pytest
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import loader, mwgrad, quiet_trainer, saved, tiny_data

X, TARGETS = tiny_data(8)
OPENERS = [mw.load, mw.MWGraDModule.load_from_checkpoint]


class Mirroring(mw.MWGraDModule):
    """It has no arguments or state of its own, and still answers otherwise."""

    def forward(self, inputs):
        return super().forward(-inputs)


def stored(cls):
    model = cls(partial(mw.MLP, 3, 4, 1), {"a": mw.Classification(3), "b": mw.Classification(2)}, num_particles=2)
    trainer = quiet_trainer()
    trainer.fit(model, loader(X, TARGETS))
    return model.eval(), saved(trainer)


@pytest.mark.parametrize("opener", OPENERS)
def test_it_is_refused_and_both_cures_give_its_own_answers(opener):
    model, path = stored(Mirroring)
    for arguments in ({}, {"strict": False}):
        with pytest.raises(ValueError, match=r"--trust.*Mirroring\.load_from_checkpoint"):
            opener(path, **arguments)
    assert_close(opener(path, trust=True)(X), model(X))
    assert_close(Mirroring.load_from_checkpoint(path)(X), model(X))


def test_the_commands_refuse_it(capsys):
    _, path = stored(Mirroring)
    np.save("rows.npy", X)
    for command in (["predict", "rows.npy"], ["evaluate"], ["export", "--input_shape", 3]):
        with pytest.raises(SystemExit):
            mwgrad(*command, "--ckpt_path", path)
        assert "Mirroring, and importing that runs its code" in capsys.readouterr().err


def test_a_class_from_within_a_function_opens_only_by_itself():
    class Local(Mirroring):
        pass

    model, path = stored(Local)
    with pytest.raises(ValueError, match=r"cannot be imported\. Call Local\.load_from_checkpoint"):
        mw.load(path, trust=True)
    assert_close(Local.load_from_checkpoint(path)(X), model(X))
