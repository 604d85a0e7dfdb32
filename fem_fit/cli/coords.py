"""Which columns of a table are the positions, and in what system."""

from fem_fit.arguments.charting import DEGREES
from fem_fit.errors import InputError
from fem_fit.io.degrees import letters_by_name, smaller_parts
from fem_fit.io.shapes import LATITUDES, LONGITUDES
from fem_fit.io.table import Table
from fem_fit.io.units import axis_in, bare, compass_of, is_in_radians

_PLANE = ((("x",), ("y",)), (("easting", "east"), ("northing", "north")))
_TIMES = ("time", "date", "datetime", "timestamp", "year", "frame")
_WIDE = 8  # columns with no header, from which they may well be a grid


def obvious_coords(table: Table, values: list[int]) -> list[int]:
    """The columns of the positions, where the format, their names or their cells leave no doubt."""
    if table.coordinates:
        return _marked_coords(table, values)
    own = [i for i in range(len(table.names)) if i not in table.incidental]
    names = [bare(name) for name in table.names]
    found = [[[i for i in own if names[i] in axis] for axis in pair] for pair in _PLANE]
    found.append([[i for i in own if _is_whole_angle(table, i, pair)] for pair in ("EW", "NS")])
    if not any(map(all, found)):
        found = [[[i for i in own if table.hemispheres(i) == pair] for pair in ("EW", "NS")]]
    if not any(map(all, found)):
        found = [[[i for i in own if axis_in(table.names[i]) == pair] for pair in ("EW", "NS")]]
    pairs = [[*x, *y] for x, y in found if x and y]
    if not pairs and not table.has_header and len(own) == 3:
        return [0, 1]
    third = "z" in names and values and names.index("z") not in values
    if len(pairs) != 1 or len(pairs[0]) != 2 or third:
        if (table.has_polygons and not pairs) or sum(map(table.is_numeric, own)) < 2:
            raise InputError(f"{table.path} has no positions. {table.choices()}")
        grid = (
            " If its rows are those of a grid, they hold no coordinates: put the header of an "
            "ESRI ASCII grid above them instead."
        ) * (not table.has_header and len(own) >= _WIDE)
        sites = ", or add a file with the positions of its stations" * (
            table.has_header and not pairs
        )
        raise InputError(
            f"Name the coordinates in {table.path} with --coords{sites}. {table.choices()}{grid}"
        )
    return pairs[0]


def system_of(table: Table, coords: list[int], flag: str | None) -> str | None:
    """That of the file for its own positions, and degrees for columns that say they are."""
    if coords[:2] == table.coordinates[:2]:
        return table.crs
    # Other columns, such as a layer's attributes X and Y, may be in any system.
    x, y = (_hemispheres(table, column) for column in coords[:2])
    if (x, y) == ("NS", "EW") and flag is None:
        swapped = ",".join(table.names[c] for c in (coords[1], coords[0], *coords[2:]))
        raise InputError(
            f"{table.names[coords[0]]} holds latitudes. Give longitude first, with --coords "
            f"'{swapped}', or add --crs none to fit the coordinates as plain numbers."
        )
    named = all(letters_by_name(table.names[column]) for column in coords[:2])
    return DEGREES if (x, y) == ("EW", "NS") and not named else None


def label(name: str) -> str:
    """Longitude and latitude are known by name later on, so they lose their unit."""
    letters = axis_in(name) if is_in_radians(name) else letters_by_name(name)
    if name.casefold() in LONGITUDES + LATITUDES or not letters:
        return name
    short = "lon" if letters == "EW" else "lat"
    return bare(name) if bare(name) in LONGITUDES + LATITUDES else short


def quoted(name: str) -> str:
    """A column's name as --where takes it."""
    return name if name.isidentifier() else f"`{name}`"


def is_time(table: Table, column: int) -> bool:
    """By its name or by its cells."""
    return bare(table.names[column]) in _TIMES or table.holds_dates(column)


def _hemispheres(table: Table, column: int) -> str | None:
    units = table.attributes(column).get("units", "")
    letter = compass_of(units) if units.lower().startswith("deg") else ""
    return table.hemispheres(column) or {"E": "EW", "N": "NS"}.get(letter)


def _is_whole_angle(table: Table, column: int, letters: str) -> bool:
    """Not so the minutes `lat_m` beside `lat_d`, which would pass for metres."""
    parts = (part for c in range(len(table.names)) for part in smaller_parts(table.names, c))
    return letters_by_name(table.names[column]) == letters and column not in parts


def _marked_coords(table: Table, values: list[int]) -> list[int]:
    x, y, *z = table.coordinates
    flat = f"{table.names[x]},{table.names[y]}"
    for column in table.stacked:
        if len(levels := table.text(column).unique()) > 1:
            name, first = table.names[column], levels[0]
            first = first if table.is_numeric(column) else f'"{first}"'
            solid = f"fit in 3D with --coords {flat},{name} and --anisotropy; " * table.is_numeric(
                column
            )
            series = f"fit a series with --time {name}; " * is_time(table, column)
            raise InputError(
                f"{table.path} has {len(levels)} values of {name} at each position. Keep one with "
                f"--where '{quoted(name)} == {first}'; {series}{solid}or fit all together with "
                f"--coords {flat}"
            )
    if not z or z[0] in values:
        return [x, y]
    heights = table.numbers(z[0])
    if len(table.distinct(heights[heights == heights], 2)) <= 1:
        return [x, y]
    others = [i for i in range(len(table.names)) if i not in (x, y, *z, *table.incidental)]
    if not values and not any(map(table.is_numeric, others)):
        return [x, y]  # the height is all that there is to fit
    raise InputError(
        f"The points of {table.path} have heights. Fit in 3D with --coords "
        f"{flat},{table.names[z[0]]} or on the map with --coords {flat}"
    )
