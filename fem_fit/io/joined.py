"""Several files as one table, with their columns matched by name."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fem_fit.errors import InputError
from fem_fit.io import degrees
from fem_fit.io.systems import is_local, name_of, parts, same
from fem_fit.io.table import Table
from fem_fit.io.tables import locate
from fem_fit.io.tables.source import Arrays
from fem_fit.io.units import axis_in, bare, metres_in, suffix_of
from fem_fit.support.arrays import Floats, Mask


class Joined(Table):
    """Each file keeps its own format and its way of writing numbers. A last column names the file.

    A column that some file lacks, or has in other units, is an error once its rows are used.
    So are different datums of heights, unless the user has `overruled` the files' systems.
    """

    def __init__(self, parts: list[Table], overruled: bool = False) -> None:
        _refuse_repeats([part.path for part in parts])
        self._parts = parts
        self._own = [{key: i for i, key in enumerate(_keys(part))} for part in parts]
        names: dict[str, str] = {}
        for part, own in zip(parts, self._own, strict=True):
            names |= {key: part.names[i] for key, i in own.items() if key not in names}
        self._keys, self.file_column = list(names), len(names)
        label = "source_file" if "file" in names else "file"
        counts = [len(part.lines) for part in parts]
        source = Arrays([(name, ()) for name in (*names.values(), label)], 0)
        source.lines = np.concatenate([part.lines for part in parts])
        source.remark = " ".join(dict.fromkeys(part._source.remark for part in parts)).strip()
        others = f" and {len(parts) - 1} more" if parts[1:] else ""
        super().__init__(Path(f"{parts[0].path}{others}"), source=source)
        self._words = parts[0]._words
        self._owners = np.repeat(np.arange(len(parts)), counts)
        self.has_header = any(part.has_header for part in parts)
        self.has_vertices = any(part.has_vertices for part in parts)
        self.has_polygons = any(part.has_polygons for part in parts)
        self.comments = sum(part.comments for part in parts)
        self.doubts = tuple(doubt for part in parts for doubt in part.doubts)
        self.invalid = sum(part.invalid for part in parts)
        self.stacked = self._marked(lambda part: part.stacked)
        self.incidental = [*self._marked(lambda part: part.incidental), self.file_column]
        self.labels = self._marked(lambda part: part.labels)
        self.coordinates = self._marked(lambda part: part.coordinates)
        self.crs = self._one_crs(overruled)
        self._collect_warnings()

    @property
    def owners(self) -> np.ndarray:
        """The number of each row's file."""
        return self._owners[self._rows]

    def place(self, row: int) -> str:
        part = self._parts[self.owners[row]]
        return f"{part.path}, {part._source.row_word} {self.lines[row]}"

    def spelt(self, column: int, text: str) -> Any:
        """A file may be named as it was given, or without its folder."""
        if column != self.file_column:
            return super().spelt(column, text)
        paths = [part.path for part in self._parts]
        found = [p for p in paths if p == Path(text)] or [p for p in paths if p.name == text]
        if len(found) != 1:
            raise InputError(
                f"In --where, {text!r} is not one of the files. Name one of "
                f"{', '.join(map(str, paths[:8]))}{', ...' * (len(paths) > 8)}"
            )
        return str(found[0])

    def attributes(self, column: int) -> dict[str, str]:
        each = [part.attributes(own) for part, own in self._holders(column)]
        return {key: text for own in each[::-1] for key, text in own.items()}

    def is_numeric(self, column: int) -> bool:
        return any(part.is_numeric(own) for part, own in self._holders(column))

    def is_logical(self, column: int) -> bool:
        return any(part.is_logical(own) for part, own in self._holders(column))

    def holds_dates(self, column: int) -> bool:
        return any(part.holds_dates(own) for part, own in self._holders(column))

    def hemispheres(self, column: int) -> str | None:
        found = (part.hemispheres(own) for part, own in self._holders(column))
        return next((letters for letters in found if letters is not None), None)

    def as_stored(self, column: int, number: float) -> Any:
        """One for each row, since the files may differ in precision."""
        stored = np.full(len(self._parts), number)
        for i, (part, own) in enumerate(zip(self._parts, self._own, strict=True)):
            if column != self.file_column and self._keys[column] in own:
                stored[i] = part.as_stored(own[self._keys[column]], number)
        return stored[self.owners]

    def _cells(self, column: int) -> pd.Series:
        if column == self.file_column:
            paths = np.array([str(part.path) for part in self._parts], object)
            return pd.Series(paths[self.owners])
        return pd.concat([part.text(own) for part, own in self._used(column)], ignore_index=True)

    def _read(self, column: int) -> tuple[Floats, Mask]:
        if column == self.file_column:
            return np.full(len(self.lines), np.nan), np.ones(len(self.lines), bool)
        used = self._used(column)
        self._check_units(column, used)
        values, bad = zip(*(part._read(own) for part, own in used), strict=True)
        self._collect_warnings()
        return np.concatenate(values), np.concatenate(bad)

    def _holders(self, column: int) -> list[tuple[Table, int]]:
        """The files that have the column, with its place in each."""
        key = self._keys[column] if column != self.file_column else None
        return [(p, own[key]) for p, own in zip(self._parts, self._own, strict=True) if key in own]

    def _used(self, column: int) -> list[tuple[Table, int]]:
        """The same for the rows that are left, all of whose files must have it."""
        rows, key = np.arange(len(self._owners))[self._rows], self._keys[column]
        starts = np.searchsorted(self._owners, np.arange(len(self._parts) + 1))
        ends, result = np.searchsorted(rows, starts), []
        for i, (part, own) in enumerate(zip(self._parts, self._own, strict=True)):
            if ends[i] == ends[i + 1]:
                continue
            if key not in own:
                raise InputError(
                    f"{part.path} has no column {self.names[column]!r}. Give it that name in "
                    f"every file, or leave this file out. {part.choices()}"
                )
            result.append((part.only(rows[ends[i] : ends[i + 1]] - starts[i]), own[key]))
        return result

    def _check_units(self, column: int, used: list[tuple[Table, int]]) -> None:
        if degrees.letters_by_name(self.names[column]):
            return
        seen: dict[object, str] = {}
        for part, own in used:
            if units := part.attributes(own).get("units") or suffix_of(part.names[own]):
                seen.setdefault(metres_in(units) or units.casefold(), f"{units} in {part.path}")
        if len(seen) > 1:
            raise InputError(
                f"The column {bare(self.names[column])} is in {' and in '.join(seen.values())}. "
                "Convert it to one unit, and spell that alike."
            )

    def _marked(self, columns: Callable[[Table], list[int]]) -> list[int]:
        keys = [
            key
            for part, own in zip(self._parts, self._own, strict=True)
            for key in np.array(list(own))[columns(part)]
        ]
        return [self._keys.index(key) for key in dict.fromkeys(keys)]

    def _one_crs(self, overruled: bool) -> str | None:
        known = {p.path: p.crs for p in self._parts if p.crs and not is_local(p.crs)}
        if not known:
            return self._parts[0].crs
        path, crs = max(known.items(), key=lambda item: parts(item[1])[1] is not None)
        flat, heights = parts(crs)
        for other, own in known.items():
            if not same(crs, own, heights=not overruled):
                raise InputError(
                    f"{path} is in {name_of(crs)}, and {other} in {name_of(own)}. Bring them into "
                    "one system, as with ogr2ogr, gdalwarp or PDAL"
                    + ("; or if their heights agree, give --crs." if same(crs, own, False) else ".")
                )
            if heights and not parts(own)[1] and not overruled:
                self.warn(f"{other} names no datum of heights, and is taken to have {path}'s.")
        for part in self._parts if not flat.is_geographic else ():
            if part.path not in known:
                self.warn(f"{part.path} names no CRS, and is taken to be in {flat.name} too.")
        return crs

    def _collect_warnings(self) -> None:
        for part in self._parts:
            for message in part.warnings:
                self.warn(message)


def _keys(table: Table) -> list[str]:
    """What columns are matched by: names without letter case or unit, if that leaves them apart."""
    letters = [*map(degrees.letters_by_name, table.names)]
    letters = letters if any(letters) else [*map(axis_in, table.names)]
    plain = [
        {"EW": "lon", "NS": "lat"}.get(axis, bare(name))
        for axis, name in zip(letters, table.names, strict=True)
    ]
    if table.coordinates and table.names[table.coordinates[0]].startswith("point_"):
        for column in table.coordinates:  # the attributes that they gave way to
            own = plain[column].removeprefix("point_")
            plain = [f"{key} attribute" if key == own else key for key in plain]
            plain[column] = own
    counts = Counter(plain)
    keys = [key if counts[key] == 1 else name for key, name in zip(plain, table.names, strict=True)]
    return [key if keys.index(key) == i else f"{key} {i + 1}" for i, key in enumerate(keys)]


def _refuse_repeats(paths: list[Path]) -> None:
    seen = set()
    for path in paths:
        file, layer = locate(path)
        if (place := (file.resolve(), layer)) in seen:
            raise InputError(f"{path} is given twice, and would count double. Name it once.")
        seen.add(place)
