"""Reading arrays that carry labels: pandas objects, record arrays and named tuples.

Labels that name the model's own things (its variables, or a variable's values) decide where each
entry goes. Other labels are ignored, and the entries keep their positions. Labels that name only
some of those things, or one of them twice, are refused.
"""

import contextlib
import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from torchfvi.errors import ModelError

_BY_POSITION = "Correct the labels, or drop them with .to_numpy() to go by position."


def is_pandas(given: Any) -> bool:
    """Whether this is a Series or a DataFrame. pandas is never imported to find out."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, pandas.Series | pandas.DataFrame)


def labels_of(given: Any, axis: int = 0) -> list[Any] | None:
    """The labels along an axis, unless it has none but the numbering that pandas gives."""
    if not is_pandas(given) or axis >= given.ndim:
        return None
    index = given.axes[axis]
    is_numbering = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return None if is_numbering and index.name is None else index.tolist()


def _key(label: Any, digits: int) -> Any:
    """A label as it is compared. A file's header holds numbers as text, and to fewer digits."""
    if isinstance(label, list | tuple):
        parts = tuple(_key(part, digits) for part in label)
        return parts[0] if len(parts) == 1 else parts
    with contextlib.suppress(TypeError, ValueError):
        number = float(label)
        return number if number.is_integer() else float(f"{number:.{digits}g}")
    return label


def _keys(labels: Sequence[Any], names: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    for digits in (7, 17):
        own, wanted = ([_key(label, digits) for label in side] for side in (labels, names))
        if len({*wanted}) == len(wanted):
            break
    if own and all(hasattr(label, "left") for label in own) and {*map(type, wanted)} == {float}:
        # The bins of a histogram each name the one value that they hold.
        held = [[name for name in wanted if name in label] for label in own]
        own = [inside[0] for inside in held] if {*map(len, held)} == {1} else own
    return own, wanted


def _places(labels: Sequence[Any], names: Sequence[Any]) -> np.ndarray | None:
    """Where each of the `names` is among the `labels`, or -1, if each label is a different name."""
    own, wanted = _keys(labels, names)
    place = {label: i for i, label in enumerate(own)}
    if len(place) < len(own) or len({*wanted}) < len(wanted) or not place.keys() <= {*wanted}:
        return None
    return np.array([place.get(name, -1) for name in wanted])


def _is_mixed_up(labels: Sequence[Any], names: Sequence[Any]) -> bool:
    """Whether some labels are names, in an order that gives no reason to trust their positions."""
    own, wanted = _keys(labels, names)
    if len({*wanted}) < len(wanted) or not {*own} & {*wanted}:
        return False
    if {*map(type, own + wanted)} != {float} or len({*own}) < len(own) or len(own) != len(wanted):
        return True
    # The row numbers of a filtered table rise, and values shifted from the labels keep their order.
    return own != sorted(own) and np.argsort(own).tolist() != np.argsort(wanted).tolist()


def order_of(what: str, labels: list[Any] | None, *namings: Any) -> np.ndarray | None:
    """For each of our things, its position among the `labels` or -1. None means by position.

    Each of the `namings` is None, or a list with a name for each thing.
    """
    if labels is None:
        return None
    lists = [names for names in namings if names is not None]
    found = [order for names in lists if (order := _places(labels, names)) is not None]
    if any((order != found[0]).any() for order in found):
        raise ModelError(
            f"The labels of {what}, {_listing(labels)}, could stand for {_listing(lists[0])} or "
            f"for {_listing(lists[-1])}. {_BY_POSITION}"
        )
    for names in () if found else lists:
        if _is_mixed_up(labels, names):
            raise ModelError(
                f"The labels of {what}, {_listing(labels)}, only partly match {_listing(names)}. "
                f"{_BY_POSITION}"
            )
    return found[0] if found else None


def order_beside(what: str, given: Any, values: Any, numbers: list[Any]) -> np.ndarray | None:
    """`order_of` the rows of `given`, which go with `values` by its labels or by its `numbers`."""
    if is_pandas(given) and is_pandas(values) and given.index.equals(values.index):
        return None
    index = values.index.tolist() if is_pandas(values) else None
    return order_of(what, labels_of(given), numbers, index)


def counted(labels: list[Any] | None, count: int) -> list[Any]:
    """Names for the things 0 to `count` − 1: the `labels`, unless those are these very numbers."""
    numbers = list(range(count))
    return numbers if labels is None or _places(labels, numbers) is not None else labels


def taken(array: Any, order: np.ndarray | None, axis: int = 0, missing: float = 0.0) -> Any:
    """An array's entries in an `order_of` them, with `missing` for those that had no label."""
    if order is None:
        return array
    entries = np.moveaxis(np.take(np.asarray(array, float), order, axis), axis, 0)
    entries[order < 0] = missing
    return np.moveaxis(entries, 0, axis)


def as_frame(rows: Any, missing: float = 0.0) -> Any:
    """A list of Series as a DataFrame, with `missing` where a row lacks a label, or `rows`."""
    if not (isinstance(rows, list | tuple) and rows and all(map(is_pandas, rows))):
        return rows
    if any(row.ndim > 1 or row.index.has_duplicates for row in rows):
        return rows
    columns = list(dict.fromkeys(label for row in rows for label in row.index))
    if all(labels_of(row) is None for row in rows) or len(columns) == sum(map(len, rows)):
        return rows
    filled = [row.astype(float).reindex(columns, fill_value=missing) for row in rows]
    names = {row.name for row in rows}
    frame = sys.modules["pandas"].DataFrame(filled)
    return frame if len(names - {None}) == len(rows) else frame.reset_index(drop=True)


def require_same_rows(what: str, columns: Collection[Any]) -> None:
    """Refuse pandas objects that are to be read side by side, but whose rows are shuffled."""
    indexes = [column.index for column in columns if is_pandas(column)]
    for index in indexes[1:]:
        if not index.equals(indexes[0]) and set(index) == set(indexes[0]):
            raise ModelError(
                f"{what} have the same row labels in different orders. Put them in one DataFrame, "
                "or drop the labels with .to_numpy() to go by position."
            )


def fields_of(given: Any) -> list[tuple[Any, Any]]:
    """The label and the contents of each column of a table, or of each entry of one row."""
    if isinstance(given, Mapping) or is_pandas(given):
        return list(given.items())
    if isinstance(given, np.ndarray | np.void):
        return [(name, given[name]) for name in given.dtype.names or ()]
    if isinstance(given, tuple) and hasattr(given, "_fields"):
        return list(zip(given._fields, given, strict=True))
    return [(label, given[label].to_numpy()) for label in getattr(given, "columns", ())]


def by_name(given: Any, names: Collection[str]) -> Mapping[Any, Any] | None:
    """A table, a row or a list of rows as a dict, if any of its labels is one of the `names`."""
    if isinstance(given, Mapping):
        return given
    if type(given) in (list, tuple):
        return _gathered(given, names)
    if is_pandas(given) and not any(label in names for label in given.axes[-1]):
        is_turned = given.ndim == 2 and any(label in names for label in given.index)
        return by_name(given.T, names) if is_turned else None
    fields = fields_of(given)
    if not any(label in names for label, _ in fields):
        return None
    if len(dict(fields)) < len(fields):
        raise ValueError(f"A label comes twice among {_listing([label for label, _ in fields])}.")
    return dict(fields)


def _gathered(rows: Sequence[Any], names: Collection[str]) -> dict[Any, Any] | None:
    if {*map(type, rows)} <= {list, tuple, int, float}:
        return None
    named = [by_name(row, names) for row in rows]
    labelled = [row for row in named if row is not None]
    if not labelled:
        return None
    if len(labelled) < len(rows) or any(row.keys() != labelled[0].keys() for row in labelled):
        raise ValueError(
            f"Every row must have the same labels, such as {_listing([*labelled[0]])}."
        )
    return {label: [row[label] for row in labelled] for label in labelled[0]}


def arranged(what: str, given: Any, names: list[str]) -> Any:
    """One row [d] or many [N, d] in the order of the d `names`, if they are labelled with them."""
    named = by_name(given, names)
    if named is None:
        return given
    if named.keys() != {*names}:
        raise ValueError(f"{what} must have the labels {names}, not {list(named)}.")
    require_same_rows(what, named.values())
    columns: list[Any] = [np.ma.filled(np.ma.asarray(named[name], float), np.nan) for name in names]
    return np.stack(np.broadcast_arrays(*columns), -1)


def _listing(labels: list[Any]) -> str:
    shown = [*map(repr, labels[:6]), *["..."][: len(labels) > 6]]
    return f"[{', '.join(shown)}]"
