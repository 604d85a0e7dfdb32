"""Objects as the plain trees of a saved fit, and back. docs/saved-fits.md defines the format."""

from itertools import pairwise
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
import shapely

from fem_fit.errors import InputError

type Tree = dict[str, Any]

FUNCTION = {"function": True}  # stands in the file for a user's Python function
_KINDS: dict[str, type["Saved"]] = {}


class Saved:
    """A class is saved under its own `kind`, with the constructor's arguments in `saved_keys`."""

    kind: ClassVar[str]
    saved_keys: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, also: tuple[str, ...] = ()) -> None:
        """`also` names further kinds that the class restores."""
        super().__init_subclass__()
        _KINDS.update(dict.fromkeys([cls.kind, *also] if "kind" in vars(cls) else [], cls))

    @property
    def format_version(self) -> int:
        """The lowest version of the format whose readers would not misread it."""
        return 1

    def to_tree(self) -> Tree:
        if "kind" not in vars(type(self)):
            raise InputError(f"The file format has no place for {self}. Use write() for the field.")
        return {"kind": self.kind} | {key: getattr(self, key) for key in self.saved_keys}

    @classmethod
    def from_tree(cls, tree: Tree) -> Any:
        """A key that was added after a file was written takes the constructor's default."""
        return cls(**{key: tree[key] for key in cls.saved_keys if key in tree})

    @classmethod
    def restored(cls, tree: Tree) -> Self:
        """The object of this class, or of a subclass, that `tree` describes."""
        if not issubclass(kind := _KINDS[tree["kind"]], cls):
            raise ValueError(f"a {tree['kind']} is no {cls.__name__}")
        return kind.from_tree(tree)


def unsaved_function(*_: object) -> NoReturn:
    """Takes the place of a user's Python function in a loaded fit."""
    raise InputError("A Python function of this fit was not saved with it. Pass it again.")


def store_given(given: Any) -> Any:
    """Nothing, a constant, or the mark for a function."""
    if given is None or callable(given):
        return None if given is None else FUNCTION
    return np.asarray(given, float).tolist()


def restore_given(stored: Any) -> Any:
    return unsaved_function if stored == FUNCTION else stored


def checked(array: Any, kind: type, *shape: int | None) -> np.ndarray:
    """An array from a file, if it has this type and shape; None stands for any length."""
    if not isinstance(array, np.ndarray) or array.dtype != kind or array.ndim != len(shape):
        raise ValueError(f"an array is not of {len(shape)} axes and type {kind.__name__}")
    if any(wanted not in (None, n) for wanted, n in zip(shape, array.shape, strict=True)):
        raise ValueError(f"an array has shape {array.shape}, not {shape}")
    return array


def store_shapes(shapes: Any) -> Tree:
    parts = shapely.to_wkb(np.asarray(shapes, object), output_dimension=2, byte_order=1)
    return {
        "wkb": np.frombuffer(b"".join(parts), np.uint8),
        "starts": np.cumsum([0, *map(len, parts)]),
    }


def restore_shapes(tree: Tree) -> np.ndarray:
    whole = checked(tree["wkb"], np.uint8, None).tobytes()
    parts = [whole[start:stop] for start, stop in pairwise(tree["starts"])]
    return shapely.from_wkb(np.array(parts, object))
