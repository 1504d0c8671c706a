"""What every model of this package shares in being stored and copied, whatever its networks are."""

from copy import deepcopy
from multiprocessing.reduction import ForkingPickler
from typing import Any, TypeVar

import mtl_mwgrad
from mtl_mwgrad.checkpoints import Spec
from mtl_mwgrad.checkpoints.differences import Attributes
from mtl_mwgrad.checkpoints.formats import FORMAT_VERSION
from mtl_mwgrad.checkpoints.subclasses import subclass_spec
from mtl_mwgrad.pickled_names import PicklesByPublicName, is_ours
from mtl_mwgrad.training.lightning_internals import ModuleWithBatchHooks
from mtl_mwgrad.training.subclassing import RemembersArguments

Self = TypeVar("Self", bound="StorableModule")


class StorableModule(PicklesByPublicName, ModuleWithBatchHooks, metaclass=RemembersArguments):
    """A model that knows how it was made, and whose pickle holds its checkpoint in place of its objects.

    A pickle may be opened by a later release. A copy, and a model that is sent to a process of ddp_spawn, stay within
    this release, so they take the attributes as they are, which is exact and cheap.
    """

    #: The arguments of this package's class as plain data, from which a checkpoint rebuilds the model.
    spec: dict[str, Spec]
    #: The same for a user's subclass, with its import path.
    subclass_spec: dict[str, Spec] | None = None

    def __init__(self) -> None:
        super().__init__()
        #: By this `__setstate__` tells today's attributes from those in an old pickle.
        self._format_version = FORMAT_VERSION

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        ForkingPickler.register(cls, _with_attributes_as_they_are)

    @classmethod
    def _shipped_class(cls) -> type:
        """This package's model that `cls` is, or derives from."""
        return next(base for base in cls.__mro__ if is_ours(base))

    def _remember_call(self, positional: tuple[Any, ...], keywords: dict[str, Any]) -> None:
        self.subclass_spec = subclass_spec(type(self), self._shipped_class(), positional, keywords)

    def _stored_model(self) -> Any:
        """What the model's pickle holds."""
        raise NotImplementedError

    @classmethod
    def _restored_attributes(cls, stored: Any) -> Attributes:
        """The attributes of the model that `_stored_model` was called on."""
        raise NotImplementedError

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """`pickle` makes a model without attributes, and then has `_fill` call `_restore_pickled`.

        The stored model is read in between, so a user's object in it may refer back to the model.
        """
        create, arguments, *_ = super().__reduce_ex__(protocol)
        return create, arguments, self._stored_model(), None, None, mtl_mwgrad._fill

    def _restore_pickled(self, stored: Any) -> None:
        self.__setstate__(self._restored_attributes(stored))  # a subclass may have its own

    def __copy__(self: Self) -> Self:
        copy = type(self).__new__(type(self))
        copy.__setstate__(self.__getstate__())
        return copy

    def __deepcopy__(self: Self, memo: dict[int, object]) -> Self:
        copy = type(self).__new__(type(self))
        memo[id(self)] = copy
        copy.__setstate__(deepcopy(self.__getstate__(), memo))
        return copy


def _with_attributes_as_they_are(model: StorableModule) -> Any:
    return PicklesByPublicName.__reduce_ex__(model, 2)
