"""Torch's elementwise functions, by name, each in terms of a graph's few operations."""

import math
from collections.abc import Callable
from typing import Any

from torchfvi.tracing.graph import Node

C_FUNCTIONS = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh", "log1p", "expm1", "log2", "log10", "erf", "erfc", "lgamma"),
    *("erfinv", "ndtri", "log_ndtr", "digamma"),
)
"""Those that are left to a C library, one number at a time."""

_MOST_PRODUCTS = 16


def isnan(a: Node) -> Node:
    return ~a.equals(a)


def truth(a: Node) -> Node:
    return a if a.is_truth else ~a.equals(0)


def power(base: Node, exponent: Node) -> Node:
    """Small powers in halves are products, which are some twenty times quicker."""
    n = exponent.value
    if n is None or not math.isfinite(n):
        if base.value is not None and 0 < base.value != 1 and not exponent.whole:
            return (exponent * math.log(base.value)).map("exp")
        return base.map("pow", exponent)
    if n == 0:
        return base.graph.constant(1)
    if (2 * n) % 1 or abs(n) > _MOST_PRODUCTS:
        return (base.map("log") * n).map("exp") if n % 1 else base.map("pow", exponent)
    result = base.map("sqrt") if n % 1 else base.graph.constant(1)
    if n % 1 and abs(n) > 1:
        result = abs(result)  # The root of -0 is -0, but no other power of it is.
    for bit in reversed(f"{int(abs(n)):b}"):
        result, base = result * base if bit == "1" else result, base * base
    return result if n > 0 else 1 / result


def _remainder(a: Node, b: Node) -> Node:
    if a.whole and b.whole:
        return a - b * (a / b).map("floor")
    rest = a.map("fmod", b)
    return (truth(rest) & ~(rest < 0).equals(b < 0)).pick(rest + b, rest)


def _floor_divide(a: Node, b: Node) -> Node:
    if a.whole and b.whole:
        return (a / b).map("floor")
    rest = a.map("fmod", b)
    short = truth(rest) & ~(rest < 0).equals(b < 0)
    return b.equals(0).pick(a / b, ((a - rest) / b - short).map("round"))


def _divide(a: Node, b: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode == "floor":
        return _floor_divide(a, b)
    return (a / b).map("trunc") if rounding_mode else a / b


def _clamp(a: Node, min: Node | None = None, max: Node | None = None) -> Node:
    a = a if min is None else a.map("max", min)
    return a if max is None else a.map("min", max)


def _nan_to_num(a: Node, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Node:
    largest = 1.7976931348623157e308
    ends = (math.inf, posinf, largest), (-math.inf, neginf, -largest)
    result = a.equals(a).pick(a, 0 if nan is None else nan)
    for end, given, default in ends:
        if a.low <= end <= a.high and (given is None or given.value != end):
            result = a.equals(end).pick(default if given is None else given, result)
    return result


def _round(a: Node, decimals: Node | None = None) -> Node:
    digits = 0 if decimals is None else decimals.data
    scale = 10.0 ** abs(digits)
    return (a * scale).map("round") / scale if digits >= 0 else (a / scale).map("round") * scale


def _softplus(a: Node, beta: Any = 1, threshold: Any = 20) -> Node:
    return (a * beta > threshold).pick(a, (a * beta).map("exp").map("log1p") / beta)


def _logaddexp(a: Node, b: Node) -> Node:
    top = a.map("max", b)
    return a.equals(b).pick(a + math.log(2), top + (-abs(a - b)).map("exp").map("log1p"))


def _times_log(a: Node, b: Node, log: str) -> Node:
    return (a.equals(0) & b.equals(b)).pick(0, a * b.map(log))


def _isclose(a: Node, b: Node, rtol: Any = 1e-5, atol: Any = 1e-8) -> Node:
    gap = abs(a - b)
    return a.equals(b) | ((gap < math.inf) & (gap <= abs(b * rtol) + atol))


def _logit(a: Node, eps: Node | None = None) -> Node:
    a = a if eps is None else a.clamp(eps, 1 - eps)
    return (a / (1 - a)).map("log")


def _sign(a: Node) -> Node:
    return (a > 0) - (a < 0)


def _named(op: str) -> Callable[..., Node]:
    return lambda a, *others: a.map(op, *others)


_RULES: dict[str, Callable[..., Node]] = {
    "add radd": lambda a, other, alpha=1: a + other * alpha,
    "sub subtract": lambda a, other, alpha=1: a - other * alpha,
    "rsub": lambda a, other, alpha=1: other - a * alpha,
    "mul multiply rmul": lambda a, other: a * other,
    "div divide true_divide truediv": _divide,
    "rdiv rtruediv": lambda a, other: 1 / a * other,
    "floor_divide floordiv": _floor_divide,
    "rfloordiv": lambda a, other: _floor_divide(other, a),
    "remainder mod": _remainder,
    "rmod": lambda a, other: _remainder(other, a),
    "pow float_power": power,
    "rpow": lambda a, other: power(other, a),
    "neg negative": lambda a: -a,
    "pos positive": lambda a: a,
    "abs absolute": abs,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / a.map("sqrt"),
    "exp2": lambda a: a.map("exp2") if not a.whole else a.graph.apply("pow", 2, a),
    "round": _round,
    "ceil": lambda a: -(-a).map("floor"),
    "fix": _named("trunc"),
    "frac": lambda a: a - a.map("trunc"),
    "sign sgn": _sign,
    "heaviside": lambda a, values: a.equals(0).pick(values, a > 0),
    "copysign": lambda a, other: ((other < 0) | (1 / other < 0)).pick(-abs(a), abs(a)),
    "hypot": lambda a, other: (a * a + other * other).map("sqrt"),
    "maximum max clamp_min": lambda a, other: a.map("max", other),
    "minimum min clamp_max": lambda a, other: a.map("min", other),
    "fmax": lambda a, other: (isnan(a) | (other > a)).pick(other, a),
    "fmin": lambda a, other: (isnan(a) | (other < a)).pick(other, a),
    "clamp clip": _clamp,
    "relu": lambda a, inplace=None: a.map("max", 0),
    "leaky_relu": lambda a, negative_slope=0.01, inplace=None: (a > 0).pick(a, a * negative_slope),
    "elu": lambda a, alpha=1, inplace=None: (a > 0).pick(a, a.map("expm1") * alpha),
    "silu": lambda a, inplace=None: a / (1 + (-a).map("exp")),
    "softplus": _softplus,
    "sigmoid expit": lambda a: 1 / (1 + (-a).map("exp")),
    "log_sigmoid logsigmoid": lambda a: a.map("min", 0) - (-abs(a)).map("exp").map("log1p"),
    "logit": _logit,
    "logaddexp": _logaddexp,
    "xlogy": lambda a, other: _times_log(a, other, "log"),
    "xlog1py": lambda a, other: _times_log(a, other, "log1p"),
    "entr": lambda a: (a < 0).pick(-math.inf, -_times_log(a, a, "log")),
    "ndtr": lambda a: (1 + (a * math.sqrt(0.5)).map("erf")) * 0.5,
    "gammaln": _named("lgamma"),
    "deg2rad": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "lerp": lambda a, end, weight: a.map("mix", end, weight),
    "addcmul": lambda a, b, c, value=1: a + b * value * c,
    "addcdiv": lambda a, b, c, value=1: a + b * value / c,
    "lt less": lambda a, other: a < other,
    "le less_equal": lambda a, other: a <= other,
    "gt greater": lambda a, other: a > other,
    "ge greater_equal": lambda a, other: a >= other,
    "eq": lambda a, other: a.equals(other),
    "ne not_equal": lambda a, other: ~a.equals(other),
    "isclose": _isclose,
    "isnan": isnan,
    "isinf": lambda a: abs(a).equals(math.inf),
    "isposinf": lambda a: a.equals(math.inf),
    "isneginf": lambda a: a.equals(-math.inf),
    "isfinite": lambda a: abs(a) < math.inf,
    "nan_to_num": _nan_to_num,
    "logical_and": lambda a, other: truth(a) & truth(other),
    "logical_or": lambda a, other: truth(a) | truth(other),
    "logical_xor": lambda a, other: ~truth(a).equals(truth(other)),
    "logical_not": lambda a: ~truth(a),
    "where": lambda condition, a, other: condition.pick(a, other),
    "masked_fill": lambda a, mask, value: mask.pick(value, a),
    "copy fill": lambda a, other: other,
    **{name: _named(name) for name in ("sqrt", "exp", "log", "floor", "trunc", "fmod", "atan2")},
    **{name: _named(name) for name in C_FUNCTIONS},
    **{f"arc{name[1:]}": _named(name) for name in (*C_FUNCTIONS, "atan2") if name[0] == "a"},
}
RULES = {name: rule for names, rule in _RULES.items() for name in names.split()}

ON_TRUTHS = {
    **dict.fromkeys(("and", "rand", "bitwise_and"), "logical_and"),
    **dict.fromkeys(("or", "ror", "bitwise_or"), "logical_or"),
    **dict.fromkeys(("xor", "rxor", "bitwise_xor"), "logical_xor"),
    **dict.fromkeys(("invert", "bitwise_not"), "logical_not"),
}
"""Operations on bits, which have a rule only for booleans."""
