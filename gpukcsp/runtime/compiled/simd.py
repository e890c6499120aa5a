"""Short vectors for numba kernels, as LLVM vector types. LLVM splits them to suit any CPU.

The auto-vectoriser cannot keep a tile of accumulators in registers or turn a comparison into a word of bits.
Vectors take the usual operators, and a scalar operand is broadcast.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

_FEATURES = binding.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
HAS_AVX512 = "+avx512bw" in _FEATURES


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype} x {lanes})")

    @property
    def is_float(self) -> bool:
        return isinstance(self.dtype, types.Float)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


def _broadcast(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    single = builder.insert_element(empty, context.cast(builder, value, given, vector.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(single, empty, ir.Constant(ir.VectorType(ir.IntType(32), vector.lanes), None))


def _common(operands: Any) -> Vector | None:
    vectors = {operand for operand in operands if isinstance(operand, Vector)}
    return vectors.pop() if len(vectors) == 1 else None


def _operands(context: Any, builder: Any, given: Any, values: Any) -> tuple[Vector, list[Any]]:
    vector = _common(given)
    assert vector is not None
    return vector, [_broadcast(context, builder, *pair, vector) for pair in zip(values, given, strict=True)]


def _call(builder: Any, name: str, vector: Vector, result: Any, *values: Any) -> Any:
    suffix = f"v{vector.lanes}{'f' if vector.is_float else 'i'}{vector.dtype.bitwidth}"
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), values)


def _define(symbol: Any, emit: Callable[..., Any], compares: bool = False) -> None:
    @infer_global(symbol)
    class _Typing(AbstractTemplate):
        def generic(self, operands: Any, _: Any) -> Any:
            vector = _common(operands)
            return vector and (Vector(types.boolean, vector.lanes) if compares else vector)(*operands)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, operands = _operands(context, builder, signature.args, values)
        return emit(builder, vector, *operands)

    for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(symbol, *pair)(lower)


def _arithmetic(on_floats: str, on_integers: str) -> Callable[..., Any]:
    return lambda builder, vector, a, b: getattr(builder, on_floats if vector.is_float else on_integers)(a, b)


def _comparison(relation: str) -> Callable[..., Any]:
    def emit(builder: Any, vector: Vector, a: Any, b: Any) -> Any:
        if vector.is_float:
            return builder.fcmp_ordered(relation, a, b)
        return (builder.icmp_signed if vector.dtype.signed else builder.icmp_unsigned)(relation, a, b)

    return emit


for _symbol, _instructions in {
    operator.add: ("fadd", "add"),
    operator.sub: ("fsub", "sub"),
    operator.mul: ("fmul", "mul"),
    operator.truediv: ("fdiv", ""),
    operator.and_: ("", "and_"),
    operator.or_: ("", "or_"),
    operator.xor: ("", "xor"),
    operator.lshift: ("", "shl"),
    operator.rshift: ("", "lshr"),
}.items():
    _define(_symbol, _arithmetic(*_instructions))
for _symbol, _relation in {operator.lt: "<", operator.gt: ">", operator.eq: "=="}.items():
    _define(_symbol, _comparison(_relation), compares=True)


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, vector: Vector) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), context.get_value_type(vector).as_pointer())


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """`lanes` entries of a contiguous array, from this flat offset. Nothing checks the bounds."""
    vector = Vector(array.dtype, lanes.literal_value)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], vector), align=1)

    return vector(array, types.intp, lanes), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values[0], values[1], vector), align=1)

    return (types.void(array, types.intp, vector), emit) if vector.dtype == array.dtype else None


@intrinsic(prefer_literal=True)
def splat(_: Any, scalar: Any, lanes: Any) -> Any:
    vector = Vector(types.unliteral(scalar), lanes.literal_value)
    return vector(scalar, lanes), lambda context, builder, _, it: _broadcast(context, builder, it[0], scalar, vector)


def _lanewise(name: str, *given: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        vector, operands = _operands(context, builder, given, values)
        return _call(builder, name, vector, operands[0].type, *operands)

    vector = _common(given)
    return vector and (vector(*given), emit)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c."""
    return _lanewise("fmuladd", a, b, c)


@intrinsic
def magnitude(_: Any, a: Any) -> Any:
    return _lanewise("fabs", a)


@intrinsic
def root(_: Any, a: Any) -> Any:
    return _lanewise("sqrt", a)


@intrinsic
def popcount(_: Any, a: Any) -> Any:
    return _lanewise("ctpop", a)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes, by halves."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        value, lanes = values[0], vector.lanes
        while lanes > 1:
            lanes //= 2
            index = ir.VectorType(ir.IntType(32), lanes)
            halves = [builder.shuffle_vector(value, value, index(list(range(at, at + lanes)))) for at in (0, lanes)]
            value = (builder.fadd if vector.is_float else builder.add)(*halves)
        return builder.extract_element(value, ir.IntType(32)(0))

    return vector.dtype(vector), emit


@intrinsic
def select(_: Any, mask: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.select(values[0], *_operands(context, builder, (a, b), values[1:])[1])

    vector = _common((a, b))
    return vector and (vector(mask, a, b), emit)


@intrinsic
def convert(_: Any, vector: Any, dtype: Any) -> Any:
    """Integers as floats (read as signed), or as wider or narrower unsigned integers."""
    result = Vector(dtype.instance_type, vector.lanes)
    widens = result.dtype.bitwidth > vector.dtype.bitwidth
    how = "sitofp" if result.is_float else "zext" if widens else "trunc"
    return result(vector, dtype), lambda context, builder, _, it: getattr(builder, how)(
        it[0], context.get_value_type(result)
    )


@intrinsic
def reinterpret(_: Any, vector: Any, dtype: Any) -> Any:
    result = Vector(dtype.instance_type, vector.lanes)
    return result(vector, dtype), lambda context, builder, _, it: builder.bitcast(it[0], context.get_value_type(result))


@intrinsic
def to_bits(_: Any, mask: Any) -> Any:
    """A mask as a word; lane 0 is the lowest bit."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(mask.lanes)), ir.IntType(64))

    return types.int64(mask), emit


@intrinsic
def from_bits(_: Any, word: Any) -> Any:
    mask = Vector(types.boolean, 64)
    return mask(types.int64), lambda context, builder, _, it: builder.bitcast(it[0], context.get_value_type(mask))
