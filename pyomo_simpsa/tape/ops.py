"""The operations of the expression graph, and the layout of the arrays that kernels read."""

from pyomo_simpsa.compiled.jit import table

VAR = 0  # x[constant]
LINEAR = 1  # constant + sum(coefficient * argument)
MUL = 2
DIV = 3
SQUARE = 4
POWER = 5  # argument ** constant
SETTLE = 6  # x[constant] takes the argument's value, clipped to its bounds: an eliminated variable
IF = 7  # arguments: condition, then, else
TABLE = 8  # the coefficients, read at the argument; linear between entries
CALL = 9  # black box number `constant`; the first argument says whether the value is needed

# Two arguments. Comparisons give 0 or 1.
POW, MIN, MAX, LE, LT, EQ = range(10, 16)

# One argument; `elementary` describes them.
EXP, LOG, LOG10, SQRT, ASIN, ATAN, SINH, TANH, ASINH, ACOSH, ATANH, FLOOR, CEIL = range(16, 29)
ABS, COSH, ACOS, SIN, COS, TAN = range(29, 35)

COUNT = TAN + 1

JUMPS = (LE, LT, EQ, FLOOR, CEIL, CALL)  # under these, the last bit of a value counts
KINKS = (IF, MIN, MAX, LE, LT, EQ, FLOOR, CEIL, ABS)

# A node's arguments are terms[first:last]; `a` and `b` repeat the first two. Unsigned indices spare Numba's
# test for negative ones.
NODE = table(op="u4", out="u4", a="u4", b="u4", first="u4", last="u4", constant="f8")
TERM = table(node="u4", coefficient="f8")

# lower <= value of node <= upper, enforced always (guard -1) or only while binary variable `guard` is 1.
ROW = table(node="u4", guard="i4", lower="f8", upper="f8")

# `lower` and `upper` are bounds. `low` and `high` are the finite region in which the search draws points.
VARIABLE = table(lower="f8", upper="f8", low="f8", high="f8", discrete="?", auxiliary="?")
