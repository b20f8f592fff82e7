"""The instruction set that the assembler writes and the machine runs.

A program is an array of words and an array of numbers. The words begin with a header, and an
instruction is `WIDTH` of them: the operation, the register d that it writes, the registers a, b
and c that it reads, and five plain words p, q, r, s and t. Each register holds `LANES` numbers,
which all go through an instruction together, so finding the next one costs next to nothing.

A scalar is given as twice its place among the numbers, plus one if each draw has its own.
"""

LANES = 256
STRIDE = LANES + 8
"""From one register to the next. The gap spreads them over the sets of the cache."""
WIDTH = 10
SPAN = 12
"""The numbers in one row of a window."""
SPARE = 2 * STRIDE
"""The room for an instruction's own use after the registers. What `KEEP` keeps comes next."""

# The header. Three stages follow each other: constants, what a row's own inputs decide, the rest.
MACHINE, REGISTERS, CONSTANTS, ROW, CANDIDATE, END = range(6)
ROW_INPUTS, INPUTS, OUTPUTS, SCRATCH, FIRST_OUTPUT = range(6, 11)

(
    LINE,  # clamp((a + p) · q + r, s, t), with scalars
    FILL,  # the scalar p or, if q is set, data[p]
    MULADD,  # a · b + c, rounded twice
    SCALED,  # a · p + b, rounded twice, with p as in FILL
    BELOW,  # a where it is below b, and else NaN
    READ,  # data[p + a + r], or NaN unless 0 ≤ a + r < q; s says that all lanes are alike
    GATHER,  # the same in the table at the address p
    LOOK,  # b · data[p + a] + c · data[p + a + r], or NaN unless 0 ≤ a < q
    LERP,  # data[p + a + r · s · b], a Bézier curve of degree s between whole b ≥ 0, or NaN
    WINDOW,  # Σ uⱼ vₖ data[p + a + r · j + k], or NaN unless 0 ≤ a < q; words[s] lists u and v
    RANK,  # how many of the q numbers at the address p are at most a; their guide is r further on
    PLACE,  # the position of a among those numbers, linear between two of them
    PICK,  # the register that words[p + draw] names
    ACCUMULATE,  # d + a · p, while b gathers what rounding loses
    STORE,  # a goes to the place p of this draw's q outputs
    SCATTER,  # b is added at the place a of the lane's q outputs, or NaN if there is none
    KEEP,  # the value a and its weight b go to the place p + draw of the lane's q pairs
    MEAN,  # the mean r of `MEANS`, with the scalar p, over the lane's q pairs
    REPEAT,  # back to the word q for the next of p draws, and after the last d + a
    SKIP,  # on to the word q if a holds in every lane; if it fails in one in p, on with just those
    RESUME,  # back to all the lanes, after the SKIP that wrote a
    LIBRARY,  # the function p of `MATH`
    CALL,  # the C function at the address p
    *_PLAIN,
) = range(46)
NAMES = (
    *("add", "sub", "mul", "div", "min", "max", "lt", "le", "eq", "where", "provided", "abs"),
    *("floor", "round", "trunc", "sqrt", "exp", "exp2", "log", "single", "mix", "pow", "fmod"),
)
PLAIN = dict(zip(NAMES, _PLAIN, strict=True))
"""The graph's operations that are one instruction each."""
ADD, SUB, MUL, DIV, MIN, MAX, LT, LE, EQ, WHERE, PROVIDED, ABS = _PLAIN[:12]
FLOOR, ROUND, TRUNC, SQRT, EXP, EXP2, LOG, SINGLE, MIX, POW, FMOD = _PLAIN[12:]

MATH = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh"),
    *("acosh", "atanh", "log1p", "expm1", "log2", "log10", "erf", "erfc", "lgamma", "atan2"),
)

SCAN, LOCAL, GLOBAL = range(3)
"""The efforts of a search."""
