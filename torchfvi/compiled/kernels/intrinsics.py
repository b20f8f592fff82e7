"""What the kernels need beyond plain Numba: pointers, single instructions, exp and log.

Pointers spare the inner loops Python's negative indices and the counting of references. The C
library's exp and log take one number at a time; those here have no branch, and so vectorise.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchfvi.compiled.instructions import SPAN

# No fastmath: infinities and NaN carry meaning, and a lane's result must not depend on its place.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True}
_jit: Any = numba.njit
_DOUBLE, _LONG = types.float64, types.int64

helper: Callable[..., Any] = _jit(no_cpython_wrapper=True, **_OPTIONS)
inlined: Callable[..., Any] = _jit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


def kernel(signature: str) -> Callable[..., Any]:
    """Compile now, or load from the cache. V and M are a vector and a matrix, and W is words."""
    short = {"V": "f8[::1]", "M": "f8[:, ::1]", "W": "i8[::1]", "I": "i4[::1]"}
    spelt = "".join(short.get(letter, letter) for letter in signature)
    return _jit(spelt, cache=True, nogil=True, **_OPTIONS)


def _defined(function: Callable[..., Any]) -> Any:
    return intrinsic(function)


@_defined
def at(_: Any, base: Any, offset: Any) -> Any:
    """A pointer to an entry of a contiguous array, or further along from another pointer."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = arguments[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [arguments[1]])

    return types.CPointer(base.dtype)(base, _LONG), build


@_defined
def pointer(_: Any, address: Any) -> Any:
    """To the floats at an address."""
    kind = ir.DoubleType().as_pointer()
    return types.CPointer(_DOUBLE)(_LONG), lambda _, b, __, given: b.inttoptr(given[0], kind)


@_defined
def add_rows(_: Any, out: Any, first: Any, step: Any, weights: Any, places: Any, n: Any) -> Any:
    """The sum of `n` rows of `SPAN` numbers, `step` apart, times the `weights` at the `places`."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        target, start, stride, factors, listed, count = given
        row, lanes = ir.VectorType(ir.DoubleType(), SPAN), ir.VectorType(ir.IntType(32), SPAN)
        total, zero = cgutils.alloca_once_value(builder, row(None)), ir.IntType(32)(0)
        with cgutils.for_range(builder, count) as loop:
            place = builder.load(builder.gep(listed, [loop.index]))
            factor = builder.load(builder.gep(factors, [place]))
            wide = builder.insert_element(row(None), factor, zero)
            wide = builder.shuffle_vector(wide, wide, lanes(None))
            source = builder.gep(start, [builder.mul(loop.index, stride)])
            entries = builder.load(builder.bitcast(source, row.as_pointer()), align=8)
            term = builder.fmul(entries, wide, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        builder.store(builder.load(total), builder.bitcast(target, row.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(out, first, _LONG, weights, places, _LONG), build


@_defined
def hold(_: Any, arrays: Any) -> Any:
    """Keep arrays until here. Numba frees each after its last use, whatever points into it."""
    return types.none(arrays), lambda context, *_: context.get_dummy_value()


@_defined
def call(_: Any, address: Any, arguments: Any) -> Any:
    """The float that the C function at `address` returns for a tuple of `arguments`."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        values = [builder.extract_value(given[1], k) for k in range(len(arguments))]
        kind = ir.FunctionType(ir.DoubleType(), [value.type for value in values])
        return builder.call(builder.inttoptr(given[0], kind.as_pointer()), values)

    return _DOUBLE(_LONG, arguments), build


def _llvm(name: str, count: int) -> Callable[..., Any]:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * count)
        function = builder.module.declare_intrinsic(name, [ir.DoubleType()], kind)
        return builder.call(function, arguments)

    return build


@_defined
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c, rounded once where the processor can."""
    return _DOUBLE(_DOUBLE, _DOUBLE, _DOUBLE), _llvm("llvm.fmuladd", 3)


@_defined
def _polynomial(_: Any, x: Any, terms: Any) -> Any:
    """Σ terms[k] xᵏ. Even and odd terms are summed apart, so that neither waits for the other."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        def step(*values: Any) -> Any:
            return _llvm("llvm.fmuladd", 3)(context, builder, signature, values)

        first, *rest = (builder.extract_value(given[1], k) for k in range(len(terms)))
        square = builder.fmul(given[0], given[0])
        even, odd = (
            reduce(lambda total, term: step(total, square, term), rest[k::2][::-1]) for k in (0, 1)
        )
        return step(step(odd, given[0], even), given[0], first)

    return _DOUBLE(_DOUBLE, terms), build


@_defined
def rint(_: Any, a: Any) -> Any:
    return _DOUBLE(_DOUBLE), _llvm("llvm.rint", 1)


@_defined
def floor(_: Any, a: Any) -> Any:
    return _DOUBLE(_DOUBLE), _llvm("llvm.floor", 1)


@_defined
def trunc(_: Any, a: Any) -> Any:
    return _DOUBLE(_DOUBLE), _llvm("llvm.trunc", 1)


@_defined
def fmod(_: Any, a: Any, b: Any) -> Any:
    return _DOUBLE(_DOUBLE, _DOUBLE), lambda _, builder, __, given: builder.frem(*given)


@_defined
def bits(_: Any, a: Any) -> Any:
    return _LONG(_DOUBLE), lambda _, builder, __, given: builder.bitcast(given[0], ir.IntType(64))


@_defined
def from_bits(_: Any, a: Any) -> Any:
    return _DOUBLE(_LONG), lambda _, builder, __, given: builder.bitcast(given[0], ir.DoubleType())


_LN2 = math.log(2)
_LN2_HIGH = math.floor(_LN2 * 2**32) / 2**32
_LN2_LOW = _LN2 - _LN2_HIGH + 2.3190468138462996e-17  # The last term is what a float64 drops.
_SHIFT = 2.0**52
"""Added to a small whole number, it leaves that number in the lowest bits."""
_EXP_TERMS = tuple(1 / math.factorial(k) for k in range(14))
_LOG_TERMS = tuple(2 / (2 * k + 1) for k in range(1, 11))
_ROOT_HALF = 0x3FE6A09E667F3BCD


@inlined
def _scaled_exp(rest: float, power: float) -> float:
    """exp(rest) · 2^power. The power goes in by halves, to overflow and underflow rightly."""
    total = _polynomial(rest, _EXP_TERMS)
    half = floor(power * 0.5)
    first = from_bits(bits(half + (_SHIFT + 1023)) << 52)
    return total * first * from_bits(bits(power - half + (_SHIFT + 1023)) << 52)


@inlined
def clamp(x: float, low: float, high: float) -> float:
    """NaN stays NaN."""
    x = low if x < low else x
    return high if x > high else x


@inlined
def exp(x: float) -> float:
    x = clamp(x, -760.0, 720.0)
    power = rint(x * (1 / _LN2))
    return _scaled_exp(fma(power, -_LN2_LOW, fma(power, -_LN2_HIGH, x)), power)


@inlined
def exp2(x: float) -> float:
    x = clamp(x, -1100.0, 1040.0)
    power = rint(x)
    return _scaled_exp((x - power) * _LN2, power)


@inlined
def log(x: float) -> float:
    """With x = 2^power · (1 + f), from the series of 2 atanh(s) at s = f / (2 + f)."""
    tiny = x < 1e-300
    moved = bits(x * (2.0**64 if tiny else 1.0)) + (bits(1.0) - _ROOT_HALF)
    power = from_bits((moved >> 52) & 0x7FF | bits(_SHIFT)) - (_SHIFT + (1087 if tiny else 1023))
    f = from_bits((moved & (2**52 - 1)) + _ROOT_HALF) - 1
    s = f / (2 + f)
    total = _polynomial(s * s, _LOG_TERMS)
    result = fma(power, _LN2_HIGH, f - fma(s, f - total * (s * s), -power * _LN2_LOW))
    result = result if x < math.inf else x
    return result if x > 0 else (-math.inf if x == 0 else math.nan)
