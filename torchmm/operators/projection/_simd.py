"""Short vectors as numba values, which stay in registers. Numba does not find such code by itself.

They have the four operations and the functions here, in which a number stands for a vector of its copies. All of it is
LLVM's portable arithmetic, so it suits any processor and any width. No index is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..._backends.cpu.loops import OPTIONS

_HELPER: dict[str, Any] = {**OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
_HELPER["no_rewrites"] = False  # slicing a tuple takes one
_intrinsic: Any = intrinsic
_literal: Any = intrinsic(prefer_literal=True)
_LANE = ir.IntType(32)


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


def _spread(context: Any, builder: Any, value: Any, given: types.Type, kind: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    empty = context.get_value_type(kind)(ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, kind.element), _LANE(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_LANE, kind.count)(None))


def _common(first: types.Type, second: types.Type) -> Vector | None:
    kinds = {kind for kind in (first, second) if not isinstance(kind, types.Number)}
    return kind if len(kinds) == 1 and isinstance(kind := kinds.pop(), Vector) else None


def _pairwise(write: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return write(builder, *(_spread(context, builder, *pair, signature.return_type) for pair in pairs))

    return generate


def _define(function: Callable[..., Any], instruction: str) -> None:
    def write(builder: Any, first: Any, second: Any) -> Any:
        if isinstance(first.type.element, ir.IntType):
            return getattr(builder, instruction.removeprefix("f"))(first, second)
        return getattr(builder, instruction)(first, second, flags=["contract"])

    generate = _pairwise(write)
    type_callable(function)(lambda context: _common)
    for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *pair)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _choice(comparison: str) -> Any:
    """Where the first is NaN, the second is chosen."""
    generate = _pairwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b))
    return _intrinsic(lambda context, first, second: (_common(first, second)(first, second), generate))  # type: ignore[misc]


def _function(name: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, vector = signature.return_type, values[0].type
        full_name = f"llvm.{name}.v{kind.count}f{kind.element.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), full_name)
        return builder.call(function, values)

    return _intrinsic(lambda context, vector: (vector(vector), generate))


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

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return values[0] if vector == like else builder.fptrunc(values[0], values[1].type)

    return like(vector, like), generate


@_intrinsic
def whole(typing_context: Any, vector: Any) -> Any:
    """Whole numbers as int32, which holds more digits than float32. Such vectors can only be added and stored."""
    kind = Vector(types.int32, vector.count)
    return kind(vector), lambda context, builder, _, values: builder.fptosi(values[0], context.get_value_type(kind))


@_intrinsic
def lane(typing_context: Any, vector: Any, index: Any) -> Any:
    return vector.element(vector, types.intp), lambda context, builder, _, values: builder.extract_element(*values)


def _pointer(context: Any, builder: Any, signature: Any, values: Any, kind: Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), context.get_value_type(kind).as_pointer())


@_intrinsic
def load(typing_context: Any, array: Any, index: Any, like: Any) -> Any:
    """As many entries as `like` has, from `index` on."""
    kind = Vector(array.dtype, like.count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values, kind), align=4)

    return kind(array, types.intp, like), generate


@_intrinsic
def store(typing_context: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _pointer(context, builder, signature, values, vector), align=4)

    return (types.void(array, types.intp, vector), generate) if array.dtype == vector.element else None
