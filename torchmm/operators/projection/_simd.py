"""`Lanes` as numba values, which stay in registers. Numba does not find such code by itself.

They have the four operations and the functions here, in which a number stands for a vector of its copies. All of it is
LLVM's portable arithmetic, so it suits any processor and any width. No index is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..._backends.cpu.lanes import Lanes
from ..._backends.cpu.loops import OPTIONS

_HELPER: dict[str, Any] = {**OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
_HELPER["no_rewrites"] = False  # slicing a tuple takes one
_intrinsic: Any = intrinsic
_literal: Any = intrinsic(prefer_literal=True)


def inlined(function: Callable[..., Any], kept: int = 0) -> Any:
    """A helper for loops. LLVM inlines it and folds its constant arguments, so numba need not compile it for each."""
    helper: Any = numba.njit(**_HELPER)(function)
    typed = helper.get_call_template
    helper.get_call_template = lambda kinds, named: typed((*kinds[:kept], *map(types.unliteral, kinds[kept:])), named)
    return helper


def unrolled(function: Callable[..., Any]) -> Any:
    """A helper that is compiled for each constant first argument. LLVM would not unroll a loop after folding it in."""
    return inlined(function, kept=1)


class Vector(types.Type):
    def __init__(self, element: types.Type, count: int) -> None:
        self.element, self.count = element, count
        super().__init__(f"Vector({element}, {count})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.element).get_value_type(), kind.count))


def _common(first: types.Type, second: types.Type) -> Vector | None:
    kinds = {kind for kind in (first, second) if not isinstance(kind, types.Number)}
    return kind if len(kinds) == 1 and isinstance(kind := kinds.pop(), Vector) else None


def _lowered(write: Callable[..., Lanes]) -> Callable[..., Any]:
    """Code for a function of vectors, any of which may be given as a number."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        kind = signature.return_type
        operands = [
            Lanes(builder, value)
            if isinstance(given, Vector)
            else Lanes.repeated(builder, context.cast(builder, value, given, kind.element), kind.count)
            for value, given in zip(values, signature.args, strict=True)
        ]
        return write(*operands).value

    return generate


for _operation in (operator.add, operator.sub, operator.mul, operator.truediv):
    type_callable(_operation)(lambda context: _common)
    for _pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(_operation, *_pair)(_lowered(_operation))


def _choice(comparison: str) -> Any:
    """Where the first is NaN, the second is chosen."""
    generate = _lowered(lambda first, second: first.compared(comparison, second).pick(first, second))
    return _intrinsic(lambda context, first, second: (_common(first, second)(first, second), generate))  # type: ignore[misc]


def _function(name: str) -> Any:
    return _intrinsic(lambda context, vector: (vector(vector), _lowered(lambda lanes: lanes.function(name))))


minimum, maximum = _choice("<"), _choice(">")
absolute, floor, sqrt = _function("fabs"), _function("floor"), _function("sqrt")


@_literal
def zeros(typing_context: Any, array: Any, count: Any) -> Any:
    """`count` zeros of the array's type."""
    kind = Vector(array.dtype, count.literal_value)
    return kind(array, count), lambda context, builder, signature, values: context.get_value_type(kind)(None)


@_intrinsic
def lane_numbers(typing_context: Any, like: Any) -> Any:
    numbers = [float(lane) for lane in range(like.count)]
    return like(like), lambda context, builder, signature, values: values[0].type(numbers)


@_intrinsic
def rounded(typing_context: Any, vector: Any, like: Any) -> Any:
    """Doubles, in the precision of `like`."""
    return like(vector, like), _lowered(lambda lanes, other: lanes.converted("fptrunc", other.value.type.element))


@_intrinsic
def whole(typing_context: Any, vector: Any) -> Any:
    """Whole numbers as int32, which holds more digits than float32. Such vectors can only be added and stored."""
    return Vector(types.int32, vector.count)(vector), _lowered(lambda lanes: lanes.converted("fptosi", ir.IntType(32)))


@_intrinsic
def lane(typing_context: Any, vector: Any, index: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return Lanes(builder, values[0]).lane(values[1])

    return vector.element(vector, types.intp), generate


def _pointer(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


@_intrinsic
def load(typing_context: Any, array: Any, index: Any, like: Any) -> Any:
    """As many entries as `like` has, from `index` on."""
    kind = Vector(array.dtype, like.count)

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        pointer = _pointer(context, builder, signature, values)
        return Lanes(builder, context.get_value_type(kind)(None)).loaded(pointer).value

    return kind(array, types.intp, like), generate


@_intrinsic
def store(typing_context: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        Lanes(builder, values[2]).store(_pointer(context, builder, signature, values))

    return (types.void(array, types.intp, vector), generate) if array.dtype == vector.element else None
