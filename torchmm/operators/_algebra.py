"""Operators made of operators: the transpose, the product, and the same map between other shapes."""

import math
from collections.abc import Iterable, Sequence

from torch import Size, Tensor

from ._autodiff import is_recording
from ._base import Builtin, Operator
from ._support import Shape, ends_with, leading, trailing_axes


def fit_operator(operator: Operator, x_shape: Sequence[int], data_shape: Sequence[int] | None = None) -> Operator:
    """`operator`, or a view of it that takes any shape left open from x and from the data."""
    return operator._fitted(x_shape, data_shape)


def _product(part: Operator, x: Tensor, transposed: bool = False) -> Tensor:
    if is_recording():
        return part._tracked(x, transposed)
    return part._rmatvec(x) if transposed else part._matvec(x)


class Compound(Builtin):
    """Made of other operators, whose products it takes by `_product`."""

    def _parts(self) -> Iterable[Operator]:
        return self._modules.values()  # type: ignore[return-value]

    def _learns(self) -> bool:
        return any(part._learns() for part in self._parts())

    @property
    def _nonnegative(self) -> bool | None:  # type: ignore[override]
        """Asked for each time, since a part that is being learnt may change its sign."""
        signs = {part._nonnegative for part in self._parts()}
        if signs == {True, False}:
            return False if any(part._is_diagonal for part in self._parts()) else None
        return True if signs == {True} else False if signs == {False} and len(self._modules) == 1 else None


class Transpose(Compound):
    """The adjoint of an operator. It has no state of its own."""

    operator: Operator

    def forward(self, x: Tensor) -> Tensor:
        return _product(self._modules["operator"], self._as_input(x), True)  # type: ignore[arg-type]

    def adjoint(self, y: Tensor) -> Tensor:
        return _product(self.operator, self._as_output(y))

    def _get_name(self) -> str:
        return f"{self.operator._get_name()}.T"

    def _find_shapes(self, like: Tensor | None) -> None:
        self.operator._find_shapes(like)
        self._input_shape, self._output_shape = self.operator.output_shape, self.operator.input_shape

    def _squared_product(self, values: Tensor, transposed: bool) -> Tensor | None:
        return self.operator._squared_product(values, not transposed)

    def _fitted(self, x_shape: Sequence[int] | None, y_shape: Sequence[int] | None) -> Operator:
        fitted = self.operator._fitted(y_shape, x_shape)
        return self if fitted is self.operator else fitted.T


def transpose(operator: Operator) -> Operator:
    if isinstance(operator, Transpose):
        return operator.operator
    # Setting up a Module costs more than a small product, but keeping the finished transpose would make a
    # reference cycle that holds on to a large matrix. So all is kept except its link to the operator.
    state = operator._cache.get("transpose")
    if state is None:
        state = operator._cache["transpose"] = vars(Transpose(None, None))
        state.update(_is_diagonal=operator._is_diagonal)
    result = Transpose.__new__(Transpose)
    vars(result).update(
        state, _modules={"operator": operator}, _input_shape=operator._output_shape, _output_shape=operator._input_shape
    )
    return result


Operator._transpose = transpose


class Composition(Compound):
    """`outer @ inner`. Where one has more axes than the other, the other takes them as a batch."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__(None, None)
        self.outer, self.inner = outer, inner
        self._input_shape = inner._input_shape
        self._joined = False
        self._is_diagonal = outer._is_diagonal and inner._is_diagonal
        self._rescales = outer._is_diagonal or inner._is_diagonal
        self._is_projector = self._rescales and (outer._is_projector or inner._is_projector)
        # A function's shapes wait for the first x, so that it is never called in another dtype.
        if inner._input_shape is not None and inner._output_shape is not None and outer._input_shape is not None:
            self._join(None)
            if outer._output_shape is not None:
                self._find_shapes(None)

    def forward(self, x: Tensor) -> Tensor:
        x = self._as_input(x)
        middle = _product(self.inner, x)
        if self._output_shape is not None:
            return _product(self.outer, middle)
        self._join(x)
        self._require_shape(x, self.input_shape, "input")
        y = _product(self.outer, middle.reshape(leading(x, self.inner.input_shape) + self.inner.output_shape))
        self._find_shapes(x)
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        if self._output_shape is None:
            self._find_shapes(y)
        return _product(self.inner, _product(self.outer, self._as_output(y), True), True)

    def _join(self, like: Tensor | None) -> None:
        if self._joined:
            return
        self.inner._find_shapes(like)
        if self.inner.output_shape:
            self.outer = self.outer._fitted(self.inner.output_shape, None)
        if self.outer._input_shape is None:
            self.outer._find_shapes(like)
        if self.outer.input_shape:
            self.inner = self.inner._fitted(None, self.outer.input_shape)
        given, taken = self.inner.output_shape, self.outer.input_shape
        if not (ends_with(given, taken) or ends_with(taken, given)):
            raise ValueError(
                f"cannot compose: {self.inner._get_name()} gives shape {tuple(given)} "
                f"but {self.outer._get_name()} takes shape {tuple(taken)}"
            )
        self._input_shape = _surplus(taken, given) + self.inner.input_shape
        self._joined = True

    def _find_shapes(self, like: Tensor | None) -> None:
        self._join(like)
        self.outer._find_shapes(like)
        self._output_shape = _surplus(self.inner.output_shape, self.outer.input_shape) + self.outer.output_shape

    def _squared_product(self, values: Tensor, transposed: bool) -> Tensor | None:
        first, second = (self.outer, self.inner) if transposed else (self.inner, self.outer)
        middle = first._squared_product(values, transposed) if self._rescales else None
        return None if middle is None else second._squared_product(middle, transposed)

    def _fitted(self, x_shape: Sequence[int] | None, y_shape: Sequence[int] | None) -> Operator:
        # A plain number on one side has no shape, and leaves that side to the other operator.
        outer = self.outer._fitted(x_shape if self.inner._input_shape == () else None, y_shape)
        inner = self.inner._fitted(x_shape, y_shape if self.outer._output_shape == () else None)
        return self if outer is self.outer and inner is self.inner else Composition(outer, inner)


def _surplus(shape: Size, other: Size) -> Size:
    return shape[: max(len(shape) - len(other), 0)]


class Flat(Operator):
    """Marks an operator on flat vectors, whose shapes are open until x and the data are seen."""

    def _fitted(self, x_shape: Sequence[int] | None, y_shape: Sequence[int] | None) -> Operator:
        fitted = Reshaped(self, None, None)._fitted(x_shape, y_shape)
        return self if (fitted.input_shape, fitted.output_shape) == (self.input_shape, self.output_shape) else fitted


class Reshaped(Compound):
    """An operator between other shapes of the same sizes. A shape given as None stays as it is, and open."""

    def __init__(self, operator: Operator, input_shape: Shape | None, output_shape: Shape | None) -> None:
        super().__init__(
            operator.input_shape if input_shape is None else input_shape,
            operator.output_shape if output_shape is None else output_shape,
        )
        for name, shape, size, unit in (
            ("input_shape", self.input_shape, operator.input_shape.numel(), "columns"),
            ("output_shape", self.output_shape, operator.output_shape.numel(), "rows"),
        ):
            if shape.numel() != size:
                raise ValueError(f"{name} {tuple(shape)} holds {shape.numel()} values, but A has {size} {unit}")
        self.operator = operator
        self._is_projector = operator._is_projector and self.output_shape[-2:] == operator.output_shape[-2:]
        self._input_open = input_shape is None and isinstance(operator, Flat)
        self._output_open = output_shape is None and isinstance(operator, Flat)

    def forward(self, x: Tensor) -> Tensor:
        x = self._as_input(x)
        operator, batch = self.operator, leading(x, self.input_shape)
        return _product(operator, x.reshape(batch + operator.input_shape)).reshape(batch + self.output_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._as_output(y)
        operator, batch = self.operator, leading(y, self.output_shape)
        return _product(operator, y.reshape(batch + operator.output_shape), True).reshape(batch + self.input_shape)

    def _get_name(self) -> str:
        return self.operator._get_name()

    def _squared_product(self, values: Tensor, transposed: bool) -> Tensor | None:
        view, operator = (self.T, self.operator.T) if transposed else (self, self.operator)
        batch = leading(values, view.input_shape)
        result = operator._squared_product(values.reshape(batch + operator.input_shape), False)
        return None if result is None else result.reshape(batch + view.output_shape)

    def _fitted(self, x_shape: Sequence[int] | None, y_shape: Sequence[int] | None) -> Operator:
        taken = None if self._input_open else self.input_shape
        given = None if self._output_open else self.output_shape
        if not (taken is None and x_shape is not None) and not (given is None and y_shape is not None):
            return self
        if taken is None and x_shape is not None:
            taken = self._match(x_shape, self.input_shape.numel(), "columns", "x")
        if given is None and y_shape is not None:
            rows = self.output_shape.numel()
            given = self._match(y_shape, rows, "rows", "the data")
            if x_shape is not None and taken is not None:
                # Axes of length 1 are ambiguous: count as a batch only as many as x has.
                item = y_shape[len(x_shape) - len(taken) :]
                given = Size(item) if math.prod(item) == rows else given
        return Reshaped(self.operator, taken, given)

    def _match(self, shape: Sequence[int], size: int, unit: str, subject: str) -> Size:
        axes = trailing_axes(shape, size)
        if axes is None:
            raise ValueError(
                f"the operator, of shape ({self.output_shape.numel()}, {self.input_shape.numel()}), has {size} {unit}, "
                f"but no trailing axes of {subject}, of shape {tuple(shape)}, hold {size} values"
            )
        return axes
