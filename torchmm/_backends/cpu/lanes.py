"""LLVM's vectors, with arithmetic. All our machine code is written with this one class."""

from collections.abc import Callable, Iterable

from llvmlite import ir

INDEX = ir.IntType(32)


class Lanes:
    """A vector in registers. Arithmetic on it writes instructions, so a plain formula can be called with it.

    A number stands for a vector of its copies, and a comparison gives a mask.
    """

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    @classmethod
    def zeros(cls, builder: ir.IRBuilder, element: ir.Type, count: int) -> "Lanes":
        return cls(builder, ir.VectorType(element, count)(None))

    @classmethod
    def repeated(cls, builder: ir.IRBuilder, value: ir.Value, count: int) -> "Lanes":
        blank = ir.VectorType(value.type, count)(ir.Undefined)
        first = builder.insert_element(blank, value, INDEX(0))
        return cls(builder, builder.shuffle_vector(first, blank, ir.VectorType(INDEX, count)(None)))

    def filled(self, number: float) -> "Lanes":
        """A constant of this vector's type."""
        return self._like(self.value.type([int(number) if self._is_whole else float(number)] * self.value.type.count))

    def loaded(self, pointer: ir.Value, mask: "Lanes | None" = None) -> "Lanes":
        """A vector of this one's type, from memory. Lanes outside the mask touch none, and are 0."""
        source, size = self.builder.bitcast(pointer, self.value.type.as_pointer()), self._bits // 8
        if mask is None:
            return self._like(self.builder.load(source, align=size))
        name = f"masked.load.{self._suffix}.p0{self._suffix}"
        values = self._call(name, self.value.type, source, INDEX(size), mask.value, self.filled(0).value)
        # With AVX-512, LLVM may fold this load into a product and later take it out again, without its mask.
        return self._like(self._call(f"arithmetic.fence.{self._suffix}", self.value.type, values))

    def store(self, pointer: ir.Value, mask: "Lanes | None" = None) -> None:
        target, size = self.builder.bitcast(pointer, self.value.type.as_pointer()), self._bits // 8
        if mask is None:
            self.builder.store(self.value, target, align=size)
        else:
            name = f"masked.store.{self._suffix}.p0{self._suffix}"
            self._call(name, ir.VoidType(), self.value, target, INDEX(size), mask.value)

    def lane(self, index: ir.Value) -> ir.Value:
        return self.builder.extract_element(self.value, index)

    def shuffled(self, order: Iterable[int], other: "Lanes | None" = None) -> "Lanes":
        """The lanes with these numbers. Those of `other` come after this one's."""
        picks = ir.VectorType(INDEX, len(order := list(order)))(order)
        return self._like(self.builder.shuffle_vector(self.value, (other or self).value, picks))

    def folded(self, merge: Callable[["Lanes", "Lanes"], "Lanes"]) -> ir.Value:
        """One number from all lanes, by merging halves."""
        half = self.value.type.count // 2
        if not half:
            return self.lane(INDEX(0))
        return merge(self.shuffled(range(half)), self.shuffled(range(half, 2 * half))).folded(merge)

    def converted(self, instruction: str, element: ir.Type) -> "Lanes":
        """By one of LLVM's casts, such as "fptrunc" or "bitcast"."""
        return self._like(getattr(self.builder, instruction)(self.value, ir.VectorType(element, self.value.type.count)))

    def function(self, name: str) -> "Lanes":
        """One of LLVM's, such as "floor"."""
        return self._like(self._call(f"{name}.{self._suffix}", self.value.type, self.value))

    def sqrt(self) -> "Lanes":
        """NumPy's `sqrt` calls this, and so the vocabulary's does."""
        return self.function("sqrt")

    def pick(self, chosen: "Lanes", other: "Lanes | float") -> "Lanes":
        """By this mask."""
        return self._like(self.builder.select(self.value, chosen.value, chosen._operand(other)))

    def compared(self, comparison: str, other: "Lanes | float") -> "Lanes":
        """False where either is NaN."""
        compare = self.builder.icmp_signed if self._is_whole else self.builder.fcmp_ordered
        return self._like(compare(comparison, self.value, self._operand(other)))

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._with("add", other)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._with("sub", other)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._with("mul", other)

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        return self._with("div", other)

    def __rtruediv__(self, other: float) -> "Lanes":
        return self.filled(other) / self

    def __neg__(self) -> "Lanes":
        return self.filled(-0.0) - self

    def __abs__(self) -> "Lanes":
        return self.function("fabs")

    def __and__(self, other: "Lanes") -> "Lanes":
        return self._with("and_", other)

    def __lshift__(self, bits: int) -> "Lanes":
        return self._with("shl", bits)

    def __rshift__(self, bits: int) -> "Lanes":
        return self._with("ashr", bits)

    @property
    def _is_whole(self) -> bool:
        return isinstance(self.value.type.element, ir.IntType)

    @property
    def _bits(self) -> int:
        element = self.value.type.element
        return int(element.width) if self._is_whole else 32 if isinstance(element, ir.FloatType) else 64

    @property
    def _suffix(self) -> str:
        return f"v{self.value.type.count}{'i' if self._is_whole else 'f'}{self._bits}"

    def _like(self, value: ir.Value) -> "Lanes":
        return Lanes(self.builder, value)

    def _operand(self, other: "Lanes | float") -> ir.Value:
        return (other if isinstance(other, Lanes) else self.filled(other)).value

    def _with(self, operation: str, other: "Lanes | float") -> "Lanes":
        if self._is_whole:
            return self._like(getattr(self.builder, operation)(self.value, self._operand(other)))
        return self._like(getattr(self.builder, f"f{operation}")(self.value, self._operand(other), flags=["contract"]))

    def _call(self, name: str, result: ir.Type, *values: ir.Value) -> ir.Value:
        module, kind = self.builder.module, ir.FunctionType(result, [value.type for value in values])
        function = module.globals.get(f"llvm.{name}") or ir.Function(module, kind, f"llvm.{name}")
        return self.builder.call(function, values)
