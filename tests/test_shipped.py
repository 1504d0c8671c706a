from torch import nn

import mtl_mwgrad as mw
from mtl_mwgrad.shipped import is_shipped


def test_a_class_is_known_by_its_mark_wherever_it_is_defined():
    class Mine(mw.Binary):
        __module__ = mw.Binary.__module__

        def loss(self, outputs, targets):
            return super().loss(outputs, targets)

    Mine.loss.__module__ = mw.Binary.__module__
    assert [is_shipped(mw.Binary), is_shipped(Mine())] == [True, False]
    assert [is_shipped(Mine(), "observe"), is_shipped(Mine(), "loss")] == [True, False]


def test_every_exported_network_task_and_datamodule_is_marked():
    classes = [value for name in mw.__all__ if isinstance(value := getattr(mw, name), type)]
    others = (mw.Estimator, mw.Weighting, mw.MWGraDModule, mw.InputEncoder)
    marked = [c for c in classes if hasattr(c, "train_dataloader") or issubclass(c, nn.Module)]
    assert [cls for cls in marked if not issubclass(cls, others) and not is_shipped(cls)] == []
