"""TEMPORARY: the names that have moved to photos.py and photo_files.py."""

from typing import Any

from mtl_mwgrad.tables.columns.photo_files import UnreadablePhoto as UnreadablePhoto
from mtl_mwgrad.tables.columns.photos import Photo as Photo


class Pixels:
    of = Photo.read_by


class PhotoColumn(Photo):
    def paths(self, table: Any) -> list[Any]:
        return self.photos_in(table).sources()
