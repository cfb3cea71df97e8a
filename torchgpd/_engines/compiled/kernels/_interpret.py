"""Run a program of scalar instructions on an array of registers. `..scalar` writes the programs.

A program is a sequence of groups. A group is three words, its operation, its count of instructions
and the length of its dot products, and then a word for each instruction. That word has the numbers
of three registers: the result's and the two operands'.
"""

import math

from ._blas import dot
from ._jit import Ints, Reals, inlined, kernel, part

#: The bits of a register's number.
BITS = 21
_MASK = 2**BITS - 1
#: `ACCUMULATE` adds a product to its result. The operands of `DOT` are the first entries of two
#: vectors. `KEEP` gives the second operand if the first is not zero, and else zero.
COPY, ADD, SUBTRACT, MULTIPLY, ACCUMULATE, DOT, DIVIDE, KEEP, LARGER, LESS, EQUAL = range(11)
#: From here on, they call the math library.
POWER, SQRT, EXP, EXPM1, LOG, LOG1P, SIN, COS, TAN, TANH, ATAN2, ERF = range(11, 23)


@kernel
def interpret(program: Ints, r: Reals) -> None:
    at = 0
    while at < len(program):
        op, first, length = program[at], at + 3, program[at + 2]
        at = first + program[at + 1]
        if op == MULTIPLY:
            for k in range(first, at):
                r[_result(program[k])] = r[_left(program[k])] * r[_right(program[k])]
        elif op == ACCUMULATE:
            for k in range(first, at):
                r[_result(program[k])] += r[_left(program[k])] * r[_right(program[k])]
        elif op == ADD:
            for k in range(first, at):
                r[_result(program[k])] = r[_left(program[k])] + r[_right(program[k])]
        elif op == SUBTRACT:
            for k in range(first, at):
                r[_result(program[k])] = r[_left(program[k])] - r[_right(program[k])]
        elif op == COPY:
            for k in range(first, at):
                r[_result(program[k])] = r[_left(program[k])]
        elif op == DOT:
            for k in range(first, at):
                x, y = part(r, _left(program[k]), length), part(r, _right(program[k]), length)
                r[_result(program[k])] = dot(x, y)
        else:
            for k in range(first, at):
                r[_result(program[k])] = _apply(op, r[_left(program[k])], r[_right(program[k])])


@inlined
def _result(word: int) -> int:
    return word >> 2 * BITS


@inlined
def _left(word: int) -> int:
    return word >> BITS & _MASK


@inlined
def _right(word: int) -> int:
    return word & _MASK


@inlined
def _apply(op: int, a: float, b: float) -> float:
    if op == DIVIDE:
        return a / b
    if op == KEEP:
        return b if a != 0 else 0.0
    if op == LARGER:
        return a if a > b or a != a else b
    if op == LESS:
        return 1.0 if a < b else 0.0
    if op == EQUAL:
        return 1.0 if a == b else 0.0
    if op == POWER:
        return math.pow(a, b)
    if op == SQRT:
        return math.sqrt(a)
    if op == EXP:
        return math.exp(a)
    if op == EXPM1:
        return math.expm1(a)
    if op == LOG:
        return math.log(a)
    if op == LOG1P:
        return math.log1p(a)
    if op == SIN:
        return math.sin(a)
    if op == COS:
        return math.cos(a)
    if op == TAN:
        return math.tan(a)
    if op == TANH:
        return math.tanh(a)
    return math.atan2(a, b) if op == ATAN2 else math.erf(a)
