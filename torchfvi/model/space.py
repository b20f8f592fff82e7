"""An ordered set of named variables, and the forms that a batch of their values takes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.errors import ModelError, suggestion
from torchfvi.model.iid import IID
from torchfvi.model.labels import arranged, by_name, fields_of, require_same_rows
from torchfvi.model.names import has_names
from torchfvi.model.tensors import Named, as_numbers, take
from torchfvi.model.variables import Discrete, Interval, Variable, text_of


@dataclass(frozen=True)
class Column:
    """One number of a space: a scalar variable, or one entry of a vector variable."""

    name: str
    label: str
    variable: Variable


class Space:
    """The states, or the actions, of a model, on one device and in one dtype.

    B rows of values take three forms: a batch (a dict of [B] or [B, n] tensors, by name), a list
    of d columns, and a matrix [B, d].
    """

    def __init__(
        self, kind: str, variables: Mapping[str, Variable], device: torch.device, dtype: torch.dtype
    ) -> None:
        self.kind, self.variables = kind, dict(variables)
        self.device, self.dtype = device, dtype
        self.columns = [
            Column(name, name if variable.size is None else f"{name}[{i}]", variable)
            for name, variable in variables.items()
            for i in range(variable.size or 1)
        ]
        self.labels = [column.label for column in self.columns]
        self.intervals = {
            i: c.variable for i, c in enumerate(self.columns) if isinstance(c.variable, Interval)
        }
        self.discretes = {
            i: c.variable for i, c in enumerate(self.columns) if isinstance(c.variable, Discrete)
        }
        self.values = {i: v.values_like(device, dtype) for i, v in self.discretes.items()}
        self.iid = {i: v for i, v in self.discretes.items() if isinstance(v, IID)}
        """Those of the `discretes` whose one value only stands for the many that they take."""
        for i, variable in self.iid.items():
            entry = i - [column.name for column in self.columns].index(self.columns[i].name)
            self.values[i] = variable.median[entry, None].to(self.values[i])
        self.combinations = math.prod(variable.n for variable in self.discretes.values())

    def split(self, batch: Named) -> list[Tensor]:
        """A batch as columns."""
        columns: list[Tensor] = []
        for name, variable in self.variables.items():
            columns += [batch[name]] if variable.size is None else batch[name].unbind(-1)
        return columns

    def group(self, columns: list[Tensor]) -> Named:
        """Columns as a batch."""
        batch, start = {}, 0
        for name, variable in self.variables.items():
            own = columns[start : start + (variable.size or 1)]
            start += len(own)
            is_scalar = variable.size is None
            batch[name] = own[0] if is_scalar else torch.stack(torch.broadcast_tensors(*own), -1)
        return batch

    def matrix(self, batch: Named) -> Tensor:
        """A batch as a matrix [..., d] of floats."""
        columns = [column.to(self.dtype) for column in self.split(batch)]
        return torch.stack(torch.broadcast_tensors(*columns), -1)

    def typed(self, columns: list[Tensor]) -> list[Tensor]:
        """Columns as the model sees them: floats, and for a discrete one its nearest value."""
        return [
            self.iid[i].typed(column, self.dtype)
            if i in self.iid
            else take(self.values[i], self.discretes[i].index(column))
            if i in self.discretes
            else column.to(self.dtype)
            for i, column in enumerate(columns)
        ]

    def nearest(self, columns: list[Tensor]) -> list[Tensor]:
        """The nearest point of the box."""
        return [
            self.intervals[i].nearest(column) if i in self.intervals else column
            for i, column in enumerate(self.typed(columns))
        ]

    def from_unit(self, unit: Tensor) -> Named:
        """The points of the box at the shares `unit` [B, d] of each column's range."""
        columns: list[Tensor] = []
        for i, share in enumerate(unit.to(self.device).unbind(-1)):
            if i < len(columns):
                continue
            if i in self.iid:
                shares = unit[:, i : i + (self.iid[i].size or 1)]
                columns += self.iid[i].from_unit(shares, self.device, self.dtype).unbind(1)
            elif i in self.intervals:
                columns.append(self.intervals[i].from_unit(share).to(self.dtype))
            else:
                count = self.discretes[i].n
                columns.append(self.values[i][(share * count).long().clamp(max=count - 1)])
        return self.group(columns)

    def describe(self, row: list[float]) -> str:
        """One row, as a message names it."""
        pairs = zip(self.columns, row, strict=True)
        return ", ".join(f"{own.label}={text_of(own.variable, value)}" for own, value in pairs)

    def parse(self, given: Any) -> Named:
        """A user's rows as a batch: a matrix [B, d], or anything that is labelled by name."""
        named = self.by_name(given)
        if named is None and hasattr(given, "columns"):
            # Words that are none of the names are more likely misspelt than meant by position.
            worded = all(isinstance(label, str) for label in given.columns)
            named, given = dict(fields_of(given)) if worded else None, given.to_numpy()
        columns = self._positional(given) if named is None else self._named(named)
        for column, values in zip(self.columns, columns, strict=True):
            self._check(column, values)
        for i, variable in self.intervals.items():
            own = columns[i]
            may_be_rounded = own.is_floating_point() and not own.requires_grad
            if may_be_rounded and (moved := variable.unrounded(own)) is not own:
                columns[i] = moved.where(own == own.float(), own)
        return self.group([column.contiguous() for column in self.typed(columns)])

    def parse_rows(self, given: Any) -> Named:
        """`parse`, where a single row may also be flat, [d]."""
        named = self.by_name(given)
        if named is None and not hasattr(given, "columns"):
            given = self._matrix(given)
            given = given[None] if given.shape == (len(self.columns),) else given
        return self.parse(given if named is None else named)

    def by_name(self, given: Any) -> Mapping[str, Any] | None:
        """A user's rows as a dict, if their labels name any of the variables."""
        return by_name(given, {*self.variables, *self.labels})

    def _numbers(self, given: Any, what: str, variable: Variable | None = None) -> Tensor:
        try:
            given = variable.read(given) if isinstance(variable, Discrete) else given
            if isinstance(given, list | tuple) and given and isinstance(given[0], Tensor):
                given = torch.stack(list(given))
            return as_numbers(given).to(self.device)
        except ModelError as error:
            raise ValueError(f"{what} cannot be read. {error}") from error
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{what} must be an array of numbers ({error}).") from error

    def _matrix(self, given: Any) -> Tensor:
        """Rows as numbers. They may hold names, and a chain's vector in place of its position."""
        has_words = any(own.names for own in self.discretes.values()) and has_names(given)
        table = np.array(given, object) if has_words else self._numbers(given, f"The {self.kind}s")
        tables = {i: v.levels for i, v in self.discretes.items() if v.levels is not None}
        widths = [tables[i][0].numel() if i in tables else 1 for i in range(len(self.columns))]
        if sum(widths) > len(widths) and table.shape[-1:] == (sum(widths),):
            rows, ends = table.reshape(-1, sum(widths)), np.cumsum(widths)
            parts = [rows[:, end - n : end] for n, end in zip(widths, ends, strict=True)]
            parts = [part if part.shape[1] > 1 else part[:, 0] for part in parts]
        elif has_words and (table.shape[-1:] == (len(widths),) or len(widths) == 1):
            parts = list(table.reshape(-1, len(widths)).T)
        elif has_words:
            return torch.zeros(table.shape)  # Its shape is refused next.
        else:
            return table  # type: ignore[return-value]
        columns = [
            self._numbers(part, f"The {self.kind} {own.label}", own.variable).double()
            for own, part in zip(self.columns, parts, strict=True)
        ]
        return torch.stack(columns, 1)

    def _positional(self, given: Any) -> list[Tensor]:
        matrix, width = self._matrix(given), len(self.columns)
        if matrix.shape == (0,) or (matrix.ndim < 2 and width == 1):
            matrix = matrix.reshape(-1, width)
        if matrix.ndim != 2 or matrix.shape[1] != width:
            raise ValueError(
                f"The {self.kind}s must have the shape [N, {width}], one column for each of "
                f"{', '.join(self.labels)}, not the shape {list(matrix.shape)}."
            )
        return list(matrix.unbind(1))

    def _named(self, given: Mapping[str, Any]) -> list[Tensor]:
        for key in given:
            if key not in self.variables and key not in self.labels:
                raise ValueError(
                    f"There is no {self.kind} {key!r}. {suggestion(key, self.variables)}"
                )
        require_same_rows(f"The {self.kind}s", given.values())
        columns: list[Tensor] = []
        for name, variable in self.variables.items():
            labels = [column.label for column in self.columns if column.name == name]
            if all(label in given for label in labels):
                columns += [
                    self._numbers(given[label], f"The {self.kind} {label}", variable)
                    for label in labels
                ]
            elif name in given:
                what = f"The {self.kind} {name}"
                own = given[name] if has_names(given[name]) else arranged(what, given[name], labels)
                vector = self._numbers(own, what, variable)
                if vector.shape[-1:] != (variable.size,):
                    raise ValueError(
                        f"The {self.kind} {name} must have the shape [N, {variable.size}], "
                        f"not {list(vector.shape)}."
                    )
                columns += vector.unbind(-1)
            else:
                raise ValueError(f"The {self.kind} {name!r} is missing.")
        shapes = [list(column.shape) for column in columns]
        if len({tuple(shape) for shape in shapes} - {(), (1,)}) > 1 or max(map(len, shapes)) > 1:
            found = dict(zip(self.labels, shapes, strict=True))
            raise ValueError(f"Each {self.kind} must be a number or have the shape [N]: {found}.")
        return list(torch.broadcast_tensors(*(column.reshape(-1) for column in columns)))

    def _check(self, column: Column, values: Tensor) -> None:
        variable = column.variable
        if isinstance(variable, Discrete):
            wrong = variable.strays(values)
        else:
            wrong = None if values.isfinite().all() else ~values.isfinite()
        if wrong is None:
            return
        row = int(wrong.nonzero()[0])
        value = "NaN" if values[row].isnan() else f"{values[row]:g}"
        cure = (
            f"one of {variable.listing()}" if isinstance(variable, Discrete) else "a finite number"
        )
        if isinstance(variable, Discrete) and variable.levels is not None:
            cure += ", its position in the chain"
        cure += ", and not masked" if values[row].isnan() else ""
        raise ValueError(
            f"The {self.kind} {column.label} is {value} in row {row}; it must be {cure}."
        )
