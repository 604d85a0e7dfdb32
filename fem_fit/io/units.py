"""Units, as column names and file attributes spell them."""

import re
from math import pi

_SUFFIX = re.compile(
    r"(?<=\S)(\s*(\(.{,200}\)|\[.{,200}\])|[ _]([mck]?m(/s)?|ft|deg|degrees|dd|px|pixels?))$",
    re.IGNORECASE,
)
_SYMBOL = (
    r"(?:[kmcdhnuµμ]?(?:m|g|s|l|L|Pa|bar|mol|Gal|T|V|W|Sv|Bq)|ft|in|h|d|yr|K|°[CF]?|deg ?[CF]?"
    r"|degrees|%|pp[mbt]|psu|PSU|knots|kn|mph)(?:\^?-?\d|[²³])?"
)
_PHYSICAL = re.compile(rf"{_SYMBOL}(?:[ /.*]{_SYMBOL})*")
_METRE = r"(?:meters?|metres?)"
_LENGTHS = {
    rf"m|{_METRE}": 1.0,
    rf"km|kilo{_METRE}": 1e3,
    rf"cm|centi{_METRE}": 1e-2,
    rf"mm|milli{_METRE}": 1e-3,
    r"(?:international_)?(?:ft|foot|feet)": 0.3048,
    r"us[-_](?:survey_)?(?:ft|foot|feet)|foot_us|ftus": 1200 / 3937,
    r"yd|yards?": 0.9144,
    r"mi|miles?": 1609.344,
    r"nmi|nmiles?|nautical_miles?": 1852.0,
}
_RADIANS = {r"rad|radians?": 1.0, r"mrad|milliradians?": 1e-3, r"[uµ]rad|microradians?": 1e-6}
_DEGREES = re.compile(
    r"(?:(?:decimal[ _]?|arc_)?deg(?:ree)?s?|°)?[ _]?(?:([ewns])(?:ast|est|orth|outh)?)?"
)
_ANGLES = {"EW": {"lon", "long", "lng", "longitude"}, "NS": {"lat", "latitude"}}
# Beside these words, a longitude is no position in degrees on the Earth.
_NO_POSITION = re.compile(
    r"d|delta|diff|offset|err(or)?|s(t?d|igma)|unc\w*|rot\w*|grid|i(n?dex|dx)?|utm|k?m|ft|vel|acc\w*"
)


def bare(name: str) -> str:
    """A column's name in lower case and without its unit: `X (m)`, `x_m` and `X mm` give `x`."""
    return _SUFFIX.sub("", name).casefold()


def suffix_of(name: str) -> str:
    """What `bare` takes off, without its brackets."""
    found = _SUFFIX.search(name)
    return found[0].strip(" _()[]") if found else ""


def unit_of(name: str) -> str:
    """The unit in a column's name, if it is sure to be one: not so in `zinc (total)`."""
    suffix = suffix_of(name)
    return suffix if name.endswith("]") or _PHYSICAL.fullmatch(suffix) else ""


def axis_in(name: str) -> str:
    """For a name such as `decimalLongitude` or `start_lon` "EW", for a latitude's "NS"."""
    words = set(_words(name))
    found = [letters for letters, marks in _ANGLES.items() if words & marks]
    return found[0] if len(found) == 1 and not any(map(_NO_POSITION.fullmatch, words)) else ""


def is_in_radians(name: str, units: str = "") -> bool:
    """Whether a longitude or a latitude is, by its `units` or else by its name."""
    return bool(axis_in(name)) and 1 in map(radians_in, [units] if units else _words(name))


def metres_in(units: str) -> float | None:
    """The length of a unit such as `km`, `US_survey_foot` or `1000 m`; None for any other."""
    return _size(units, _LENGTHS)


def radians_in(units: str) -> float | None:
    return _size(units, _RADIANS)


def degrees_in(units: str) -> float | None:
    """The size of an angular unit in degrees east or north: -1 for `degrees_west`."""
    if (radians := radians_in(units)) is not None:
        return radians * 180 / pi
    found = _DEGREES.fullmatch(units.strip().lower())
    return None if not found or not found[0] else -1.0 if found[1] in ("w", "s") else 1.0


def compass_of(units: str) -> str:
    """The letter of `degrees_east`, `degreeN` or `W`; empty for any other unit."""
    found = _DEGREES.fullmatch(units.strip().lower())
    return (found[1] or "").upper() if found else ""


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?i)(longitude|latitude)", r" \1 ", name)
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", spaced)]


def _size(units: str, table: dict[str, float]) -> float | None:
    found = re.fullmatch(r"([\d.]*\d\.?(?:e[-+]?\d+)?)?[ *]*(.*)", units.strip().lower(), re.DOTALL)
    assert found
    name = found[2].replace(" ", "_")
    size = next((size for pattern, size in table.items() if re.fullmatch(pattern, name)), None)
    return size and size * float(found[1] or 1)
