"""The kinds of column. A new kind is one file, and one entry here."""

from mtl_mwgrad.tables.columns.category import Category
from mtl_mwgrad.tables.columns.class_target import BinaryTarget, ClassTarget
from mtl_mwgrad.tables.columns.column import Column, InputColumn, TargetColumn
from mtl_mwgrad.tables.columns.date import Date
from mtl_mwgrad.tables.columns.duration import Duration
from mtl_mwgrad.tables.columns.id import Id
from mtl_mwgrad.tables.columns.mask import MaskTarget
from mtl_mwgrad.tables.columns.multilabel import MultiLabelTarget
from mtl_mwgrad.tables.columns.number import Number
from mtl_mwgrad.tables.columns.number_target import NumberTarget
from mtl_mwgrad.tables.columns.photos import Photo
from mtl_mwgrad.tables.columns.tags import Tags
from mtl_mwgrad.tables.columns.text import Text
from mtl_mwgrad.tables.columns.value_map import ValueMapTarget
from mtl_mwgrad.tables.columns.vector import Vector

#: A column is of the first kind that matches it.
_INPUTS: list[type[InputColumn]] = [Vector, Tags, Duration, Date, Id, Number, Photo, Text, Category]
_TARGETS: list[type[TargetColumn]] = [
    ClassTarget,
    BinaryTarget,
    MultiLabelTarget,
    NumberTarget,
    MaskTarget,
    ValueMapTarget,
]

INPUT_KINDS = {column.kind: column for column in _INPUTS}
# With these, a user says whether a date such as 01/02/03 begins with the day, the month or the year.
INPUT_KINDS |= {f"date:{order}": Date for order in ("dmy", "mdy", "ymd")}
TARGET_KINDS = {column.kind: column for column in _TARGETS}
ALL_KINDS: dict[str, type[Column]] = {**INPUT_KINDS, **TARGET_KINDS}
