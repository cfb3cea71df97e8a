"""How the kernels are compiled, and the two low-level types that they compute with.

A `Reals` or an `Ints` is a pointer and a length. Unlike a NumPy array it has no reference count,
no strides and no negative indices, which makes loops over it both faster and quicker to compile.
`NUMBA_BOUNDSCHECK=1` checks every access. `Lanes` are eight numbers in vector registers.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar
from weakref import WeakKeyDictionary

from llvmlite import ir
from numba.core import cgutils, compiler, types
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin, models, register_model, type_callable

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
LANES = 8
#: Kernels allocate nothing, and a division by zero gives infinity.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
WORD, INT32, DOUBLE = ir.IntType(64), ir.IntType(32), ir.DoubleType()
_VECTOR = ir.VectorType(DOUBLE, LANES)


class Vector(Protocol[T]):
    def __getitem__(self, index: int) -> T: ...
    def __setitem__(self, index: int, value: T) -> None: ...
    def __len__(self) -> int: ...


Reals: TypeAlias = Vector[float]
Ints: TypeAlias = Vector[int]


class Lanes:
    """For annotations."""


class VectorType(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


class _LanesType(types.Type):
    pass


REALS, INTS, _LANES = VectorType(types.float64), VectorType(types.int64), _LanesType("Lanes")


#: The Numba type of each annotation that a kernel may have.
TYPES: dict[Any, Any] = {int: types.int64, float: types.float64, bool: types.boolean}
TYPES |= {None: types.none, Reals: REALS, Ints: INTS, Lanes: _LANES}
#: For a library, how to call each kernel that is in it.
_compiled: WeakKeyDictionary[Any, dict[Callable[..., Any], Any]] = WeakKeyDictionary()
#: Each is called once, when the first kernel is about to be compiled.
before_compiling: list[Callable[[], None]] = []


def kernel(function: F, inline: bool = False) -> F:
    """Let other kernels call `function`, which is compiled once, for its annotations.

    Numba would give each function a library of its own, optimise it, make machine code of it, and
    do both again within each caller. Here all go into the library of the outermost function.
    """
    *arguments, result = (TYPES[x] for x in function.__annotations__.values())
    signature = result(*arguments)

    def emit(context: Any, builder: Any, *values: Any) -> Any:
        while before_compiling:
            before_compiling.pop()()
        library = context.active_code_library
        if library not in _compiled:
            add = library.add_ir_module
            library.add_ir_module = lambda module: add(_with_loops_rolled(module))
        known = _compiled.setdefault(library, {})
        if function not in known:
            flags: Any = compiler.Flags()
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            flags.error_model, flags.nrt, flags.forceinline = OPTIONS["error_model"], False, inline
            known[function] = compiler.compile_internal(
                context.typing_context,
                context,
                library,
                function,
                tuple(arguments),
                result,
                flags,
                {},
            ).fndesc
        return context.call_internal(builder, known[function], signature, values)

    return _register(function, emit, result, arguments)


def _with_loops_rolled(module: Any) -> Any:
    """Most loops run a few times, so an unrolled body and its remainder only cost branches."""
    hint = module.add_metadata(["llvm.loop.unroll.runtime.disable"])
    for block in (x for function in module.functions for x in function.blocks):
        if isinstance(block.terminator, (ir.Branch, ir.ConditionalBranch)):
            loop = ir.MDValue(module, [], str(len(module.metadata)))
            loop.operands = loop, hint  # LLVM knows a loop by a node that starts with itself.
            block.terminator.set_metadata("llvm.loop", loop)
    return module


def inlined(function: F) -> F:
    """A kernel that is too short to be worth a call."""
    return kernel(function, True)


def _primitive(result: Any, *arguments: Any) -> Callable[[Any], Any]:
    """Make a kernel of a function that emits LLVM code from `(context, builder, *arguments)`."""
    return lambda emit: _register(emit, emit, result, arguments)


def _register(function: F, emit: Callable[..., Any], result: Any, arguments: Sequence[Any]) -> F:
    class Template(ConcreteTemplate):
        key, cases = function, (result(*arguments),)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        out = emit(context, builder, *values)
        return context.get_dummy_value() if out is None else out

    infer_global(function, types.Function(Template))
    lower_builtin(function, *arguments)(lower)
    return function


@register_model(VectorType)
class _VectorModel(models.StructModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(
            manager, kind, [("data", types.CPointer(kind.dtype)), ("length", types.int64)]
        )


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, vector: Any, first: Any, count: Any = None) -> Any:
    """Of entry `first`, from which `count` entries are about to be used."""
    if context.enable_boundscheck:
        end = builder.add(first, WORD(1) if count is None else count)
        past = builder.icmp_signed(">", end, builder.extract_value(vector, 1))
        with builder.if_then(builder.or_(past, builder.icmp_signed("<", first, WORD(0)))):
            context.call_conv.return_user_exc(builder, IndexError, ("index is out of bounds",))
    return builder.gep(builder.extract_value(vector, 0), [first], inbounds=True)


@type_callable(operator.getitem)
def _type_getitem(context: Any) -> Any:
    return lambda x, index: x.dtype if isinstance(x, VectorType) else None


@type_callable(operator.setitem)
def _type_setitem(context: Any) -> Any:
    return lambda x, index, value: types.none if isinstance(x, VectorType) else None


@type_callable(len)
def _type_len(context: Any) -> Any:
    return lambda x: types.int64 if isinstance(x, VectorType) else None


@lower_builtin(operator.getitem, VectorType, types.Integer)
def _getitem(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_address(context, builder, *args))


@lower_builtin(operator.setitem, VectorType, types.Integer, types.Any)
def _setitem(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    value = context.cast(builder, args[2], signature.args[2], signature.args[0].dtype)
    builder.store(value, _address(context, builder, *args[:2]))
    return context.get_dummy_value()


@lower_builtin(len, VectorType)
def _len(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.extract_value(args[0], 1)


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [x.type for x in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _repeated(builder: Any, x: Any) -> Any:
    blank = ir.VectorType(x.type, LANES)(None)
    everywhere = ir.VectorType(INT32, LANES)(None)
    return builder.shuffle_vector(builder.insert_element(blank, x, INT32(0)), blank, everywhere)


def _masked(context: Any, builder: Any, x: Any, first: Any, count: Any) -> tuple[Any, Any, Any]:
    """The address of the lanes, which are among the first `count`, and whether any is not.

    Without AVX-512 a mask is slow, so it is used only then.
    """
    short = builder.icmp_signed("<", count, WORD(LANES))
    used = builder.select(short, count, WORD(LANES))
    address = builder.bitcast(_address(context, builder, x, first, used), _VECTOR.as_pointer())
    numbers = ir.VectorType(WORD, LANES)([WORD(i) for i in range(LANES)])
    return address, builder.icmp_signed("<", numbers, _repeated(builder, count)), short


@_primitive(REALS, REALS, types.int64, types.int64)
def part(context: Any, builder: Any, x: Any, first: Any, count: Any) -> Any:
    """`x[first : first + count]`."""
    return cgutils.make_anonymous_struct(
        builder, [_address(context, builder, x, first, count), count]
    )


@_primitive(_LANES, types.float64)
def splat(context: Any, builder: Any, x: Any) -> Any:
    """The number in every lane."""
    return _repeated(builder, x)


@_primitive(_LANES, REALS, types.int64, types.int64)
def load(context: Any, builder: Any, x: Any, first: Any, count: Any) -> Any:
    """Up to `count` entries from `first` on, then zeros."""
    address, mask, short = _masked(context, builder, x, first, count)
    name, lanes = f"llvm.masked.load.v{LANES}f64.p0", cgutils.alloca_once(builder, _VECTOR)
    with builder.if_else(short) as (some, every):
        with some:
            builder.store(
                _call(builder, name, _VECTOR, address, INT32(8), mask, _VECTOR(None)), lanes
            )
        with every:
            builder.store(builder.load(address, align=8), lanes)
    return builder.load(lanes)


@_primitive(types.none, REALS, types.int64, types.int64, _LANES)
def store(context: Any, builder: Any, x: Any, first: Any, count: Any, lanes: Any) -> None:
    """The inverse of `load`."""
    address, mask, short = _masked(context, builder, x, first, count)
    name = f"llvm.masked.store.v{LANES}f64.p0"
    with builder.if_else(short) as (some, every):
        with some:
            _call(builder, name, ir.VoidType(), lanes, address, INT32(8), mask)
        with every:
            builder.store(lanes, address, align=8)


@_primitive(_LANES, _LANES, _LANES, _LANES)
def fma(context: Any, builder: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`."""
    return _call(builder, f"llvm.fmuladd.v{LANES}f64", _VECTOR, a, b, c)


@_primitive(_LANES, _LANES, _LANES)
def times(context: Any, builder: Any, a: Any, b: Any) -> Any:
    return builder.fmul(a, b)


@_primitive(_LANES, _LANES)
def absolute(context: Any, builder: Any, a: Any) -> Any:
    return _call(builder, f"llvm.fabs.v{LANES}f64", _VECTOR, a)


@_primitive(types.float64, _LANES)
def total(context: Any, builder: Any, a: Any) -> Any:
    """The sum of the lanes, in a fixed order."""
    for half in (4, 2, 1):
        turned = ir.VectorType(INT32, LANES)([INT32(i ^ half) for i in range(LANES)])
        a = builder.fadd(a, builder.shuffle_vector(a, a, turned))
    return builder.extract_element(a, INT32(0))


@_primitive(types.float64, types.float64, types.float64)
def larger(context: Any, builder: Any, a: Any, b: Any) -> Any:
    """`b` if it is larger, and so `a` if either is NaN. It is one instruction, unlike `max`."""
    return builder.select(builder.fcmp_ordered(">", b, a), b, a)


@_primitive(types.float64, types.float64, types.float64)
def smaller(context: Any, builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", b, a), b, a)


@_primitive(types.float64, types.boolean, types.float64)
def kept(context: Any, builder: Any, flag: Any, x: Any) -> Any:
    """`x` if the flag is set, and else 0. It masks bits, as a branch would be mispredicted."""
    bits = builder.and_(builder.bitcast(x, WORD), builder.sext(flag, WORD))
    return builder.bitcast(bits, DOUBLE)


@_primitive(types.int64, types.int64, types.int64)
def fewer(context: Any, builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed("<", b, a), b, a)


@_primitive(types.none, REALS, REALS)
def copy(context: Any, builder: Any, source: Any, target: Any) -> None:
    """Into the start of `target`."""
    count = builder.extract_value(source, 1)
    to, of = (_address(context, builder, x, WORD(0), count) for x in (target, source))
    cgutils.raw_memmove(builder, to, of, count, 8)


@_primitive(types.none, REALS)
def clear(context: Any, builder: Any, x: Any) -> None:
    size = builder.mul(builder.extract_value(x, 1), WORD(8))
    cgutils.memset(builder, builder.extract_value(x, 0), size, 0)


@_primitive(types.int64, INTS, types.int64, types.int64)
def add_to(context: Any, builder: Any, words: Any, index: Any, amount: Any) -> Any:
    """Raise an entry in a way that threads cannot race. Returns what it was."""
    return builder.atomic_rmw("add", _address(context, builder, words, index), amount, "seq_cst")


@_primitive(types.none, types.int64, types.boolean, REALS, REALS, REALS)
def call_dsyev(
    context: Any, builder: Any, address: Any, vectors: Any, X: Any, values: Any, work: Any
) -> None:
    """LAPACK's routine at `address`. With `vectors`, it leaves one in each row of `X`."""

    def reference(x: Any) -> Any:
        return cgutils.alloca_once_value(builder, x)

    order, room = (
        reference(builder.trunc(builder.extract_value(x, 1), INT32)) for x in (values, work)
    )
    both, values_alone, lower = (ir.IntType(8)(ord(letter)) for letter in "VNL")
    job, side = reference(builder.select(vectors, both, values_alone)), reference(lower)
    X, values, work = (builder.extract_value(x, 0) for x in (X, values, work))
    args = job, side, order, X, order, values, work, room, reference(INT32(0))
    kind = ir.FunctionType(ir.VoidType(), [x.type for x in args])
    builder.call(builder.inttoptr(address, kind.as_pointer()), args)


@_primitive(INTS, types.int64, types.int64)
def ints_at(context: Any, builder: Any, address: Any, count: Any) -> Any:
    pointer = builder.inttoptr(address, WORD.as_pointer())
    return cgutils.make_anonymous_struct(builder, [pointer, count])


@_primitive(REALS, types.int64, types.int64)
def reals_at(context: Any, builder: Any, address: Any, count: Any) -> Any:
    pointer = builder.inttoptr(address, DOUBLE.as_pointer())
    return cgutils.make_anonymous_struct(builder, [pointer, count])
