"""Vectors that stay in registers, and other things that kernels cannot say in plain Python.

A `Lanes` is `LANES` floats with the arithmetic operators. LLVM spreads one over as many registers
as the processor needs, so the same kernels serve AVX-512, AVX2 and NEON.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

# Kernels call an intrinsic without its first parameter, which a type checker cannot know.
intrinsic: Callable[..., Any] = numba.extending.intrinsic


def _has(feature: str) -> bool:
    if numba.config.CPU_NAME or numba.config.CPU_FEATURES is not None:  # type: ignore[attr-defined]
        return False
    try:
        return bool(binding.get_host_cpu_features().get(feature))
    except RuntimeError:
        return False


LANES = 32 if _has("avx512f") else 16  # two registers of AVX-512 or AVX2, or four of NEON
Lanes = Any  # for annotations: only kernels ever hold one

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_FLOATS, _INTS = ir.VectorType(_FLOAT, LANES), ir.VectorType(_INT, LANES)
_MANTISSA_BITS, _EXPONENT_BIAS, _BITS_OF_ROOT_HALF = 23, 127, 0x3F3504F3


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_end_type: Any) -> None:
        super().__init__(manager, front_end_type, _FLOATS)


_LANES = _LanesType()


def has_bfloat16() -> bool:
    """Whether kernels are compiled for a processor that multiplies bfloat16."""
    return _has("avx512bf16")


def _operation(result: Any, generate: Callable[..., Any], arity: int) -> Any:
    """An intrinsic from `generate(builder, *values)`. Numbers are spread over all lanes."""

    def typed(*kinds: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            spread = (_spread(context, builder, *pair) for pair in zip(values, kinds, strict=True))
            return generate(builder, *spread)

        return result(*kinds), emit

    # Numba counts the parameters.
    forms = [lambda _, a: typed(a), lambda _, a, b: typed(a, b), lambda _, a, b, c: typed(a, b, c)]
    return intrinsic(forms[arity - 1])


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float32)
    return builder.shuffle_vector(
        builder.insert_element(_FLOATS(ir.Undefined), number, _INT(0)),
        _FLOATS(ir.Undefined),
        _INTS(0),
    )


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _define_operator(function: Callable[[Any, Any], Any], instruction: str) -> None:
    def generate(builder: Any, first: Any, second: Any) -> Any:
        return getattr(builder, instruction)(first, second, flags=["contract"])

    compiled = _operation(_LANES, generate, 2)

    def apply(first: Any, second: Any) -> Any:
        return compiled(first, second)

    @overload(function, jit_options={"forceinline": True})
    def choose(first: Any, second: Any) -> Any:
        return apply if _LANES in (first, second) else None


for _function, _instruction in zip(
    (operator.add, operator.sub, operator.mul, operator.truediv),
    ("fadd", "fsub", "fmul", "fdiv"),
    strict=True,
):
    _define_operator(_function, _instruction)


def _power_of_two(builder: Any, whole: Any) -> Any:
    exponent = builder.add(builder.fptosi(whole, _INTS), _INTS(_EXPONENT_BIAS))
    return builder.bitcast(builder.shl(exponent, _INTS(_MANTISSA_BITS)), _FLOATS)


def _nearest_exponent(builder: Any, value: Any) -> Any:
    bits = builder.sub(builder.bitcast(value, _INTS), _INTS(_BITS_OF_ROOT_HALF))
    return builder.sitofp(builder.ashr(bits, _INTS(_MANTISSA_BITS)), _FLOATS)


def _add_pair_products(builder: Any, total: Any, first: Any, second: Any) -> Any:
    if has_bfloat16():
        return _add_pair_products_at_once(builder, total, first, second)
    bits = [builder.bitcast(value, _INTS) for value in (first, second)]
    high = [builder.and_(value, _INTS(-1 << 16)) for value in bits]
    for halves in high, [builder.shl(value, _INTS(16)) for value in bits]:
        total = builder.fadd(total, builder.fmul(*(builder.bitcast(h, _FLOATS) for h in halves)))
    return total


class _Bfloat16(ir.Type):
    def _to_string(self) -> str:
        return "bfloat"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Bfloat16)

    def __hash__(self) -> int:
        return hash(_Bfloat16)


def _add_pair_products_at_once(builder: Any, *values: Any) -> Any:
    # The instruction took its pairs as 32-bit integers before LLVM 16.
    is_recent = binding.llvm_version_info[0] >= 16
    pairs = ir.VectorType(_Bfloat16(), 32) if is_recent else ir.VectorType(_INT, 16)
    halves = []
    for start in 0, 16:
        lanes = ir.VectorType(_INT, 16)(list(range(start, start + 16)))
        total, *factors = (builder.shuffle_vector(value, value, lanes) for value in values)
        operands = total, *(builder.bitcast(factor, pairs) for factor in factors)
        halves.append(_call(builder, "llvm.x86.avx512bf16.dpbf16ps.512", total.type, *operands))
    return builder.shuffle_vector(*halves, _INTS(list(range(LANES))))


spread = _operation(_LANES, lambda _, value: value, 1)
maximum = _operation(_LANES, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y), 2)
floor = _operation(_LANES, lambda b, x: _call(b, f"llvm.floor.v{LANES}f32", _FLOATS, x), 1)
power_of_two = _operation(_LANES, _power_of_two, 1)
nearest_exponent = _operation(_LANES, _nearest_exponent, 1)  # log2, rounded
# (total, first, second): each float of the last two is read as two bfloat16, multiplied in pairs.
add_pair_products = _operation(_LANES, _add_pair_products, 3)


def _element(context: Any, builder: Any, kind: Any, array: Any, index: Any, target: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), target.as_pointer())


def _cell(context: Any, builder: Any, kind: Any, matrix: Any, row: Any, column: Any) -> Any:
    width = builder.extract_value(context.make_array(kind)(context, builder, matrix).shape, 1)
    index = builder.add(builder.mul(row, width), column)
    return _element(context, builder, kind, matrix, index, _FLOATS)


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """`matrix[row, column : column + LANES]` of a contiguous float32 matrix."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_cell(context, builder, matrix, *values), align=4)

    return _LANES(matrix, types.intp, types.intp), emit


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[3], _cell(context, builder, matrix, *values[:3]), align=4)

    return types.void(matrix, types.intp, types.intp, _LANES), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring `array[index]` into the cache. Harmless if it is out of range."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        place = _element(context, builder, array, values[0], values[1], ir.IntType(8))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), place, _INT(0), _INT(3), _INT(1))

    return types.void(array, types.intp), emit


@intrinsic
def pointer(_: Any, address: Any) -> Any:
    """An integer as the `void *` that `numba.carray` takes."""
    return types.voidptr(types.int64), lambda _, builder, __, values: builder.inttoptr(
        values[0], cgutils.voidptr_t
    )


@intrinsic
def call_back(_: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address`, which returns nothing, with a tuple of int64."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        items = zip(cgutils.unpack_tuple(builder, values[1]), arguments, strict=True)
        numbers = [context.cast(builder, item, kind, types.int64) for item, kind in items]
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * len(numbers))
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), numbers)

    return types.void(types.int64, arguments), emit
