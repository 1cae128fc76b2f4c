"""A few words in which to write a CPU kernel as Python. LLVM turns them into machine code.

llvmlite brings LLVM as a wheel, so installing needs no compiler. Numba builds on it too, but takes seconds
to compile what takes a fifth of one here, and offers no vectors.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from llvmlite import ir

LANES = 8
"""The complex numbers in a `Vector`."""

_WHOLE, _INDEX, _REAL, _POINTER = ir.IntType(64), ir.IntType(32), ir.FloatType(), ir.PointerType()
_VECTOR = ir.VectorType(_REAL, 2 * LANES)
_FUSED = ("contract",)  # A product and a sum may become one instruction.
COUNTERS = 2  # of threads and of jobs, before the arguments


@dataclass(frozen=True)
class Whole:
    """An integer that is known only when the kernel runs. It is never negative where it is divided."""

    code: ir.IRBuilder
    value: ir.Value

    def __add__(self, other: "Whole | int") -> "Whole":
        return self._with(self.code.add, other)

    def __sub__(self, other: "Whole | int") -> "Whole":
        return self._with(self.code.sub, other)

    def __mul__(self, other: "Whole | int") -> "Whole":
        return self._with(self.code.mul, other)

    def __floordiv__(self, other: "Whole | int") -> "Whole":
        return self._with(self.code.udiv, other)

    def __mod__(self, other: "Whole | int") -> "Whole":
        return self._with(self.code.urem, other)

    def at_most(self, other: "Whole") -> "Whole":
        is_less = self.code.icmp_signed("<", self.value, other.value)
        return Whole(self.code, self.code.select(is_less, self.value, other.value))

    def _with(self, operation: Callable[..., ir.Value], other: "Whole | int") -> "Whole":
        return Whole(self.code, operation(self.value, _whole(other)))


@dataclass(frozen=True)
class Vector:
    """`LANES` complex numbers in single precision, as pairs of a real and an imaginary part."""

    code: ir.IRBuilder
    value: ir.Value

    @staticmethod
    def joined(values: Sequence["Vector"]) -> "Vector":
        """The first share of the lanes from the first of these, the next from the next, and so on."""
        width = LANES // len(values)
        while len(values) > 1:
            order = [lane + LANES * (lane // width % 2) for lane in range(LANES)]
            values = [a.lanes(order, b) for a, b in zip(values[::2], values[1::2], strict=True)]
            width *= 2
        return values[0]

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(self.code, self.code.fadd(self.value, other.value, flags=_FUSED))

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.code, self.code.fsub(self.value, other.value, flags=_FUSED))

    def __mul__(self, other: "Vector") -> "Vector":
        real, imaginary = (other._parts(part, part) for part in (0, 1))
        return self.times_parts(real) + self._parts(1, 0).times_parts(imaginary.scaled(-1, 1))

    def times_parts(self, other: "Vector") -> "Vector":
        """Real parts times real parts, and imaginary times imaginary."""
        return Vector(self.code, self.code.fmul(self.value, other.value, flags=_FUSED))

    def over_parts(self, other: "Vector") -> "Vector":
        """The same for a quotient."""
        return Vector(self.code, self.code.fdiv(self.value, other.value))

    def total(self) -> "Vector":
        """The sum of all parts of all lanes, in each of them."""
        result = self + self._parts(1, 0)
        for apart in (1, 2, 4):
            result += result.lanes([lane ^ apart for lane in range(LANES)])
        return result

    def scaled(self, real: float, imaginary: float | None = None) -> "Vector":
        """Times a real constant, or with one for each part."""
        factors = [float(real), float(real if imaginary is None else imaginary)] * LANES
        return self.times_parts(Vector(self.code, _VECTOR(factors)))

    def times_i(self) -> "Vector":
        return self._parts(1, 0).scaled(-1, 1)

    def conj(self) -> "Vector":
        return self.scaled(1, -1)

    def lanes(self, order: Sequence[int], other: "Vector | None" = None) -> "Vector":
        """The lanes of these numbers. Those of the `other` count on from `LANES`."""
        return self._shuffled([2 * lane + part for lane in order for part in (0, 1)], other)

    def _parts(self, real: int, imaginary: int) -> "Vector":
        return self._shuffled([2 * lane + part for lane in range(LANES) for part in (real, imaginary)])

    def _shuffled(self, order: Sequence[int], other: "Vector | None" = None) -> "Vector":
        mask = ir.VectorType(_INDEX, len(order))(list(order))
        return Vector(self.code, self.code.shuffle_vector(self.value, (other or self).value, mask))


@dataclass(frozen=True)
class Address:
    """Of elements of `size` bytes, which is the step that `+ 1` takes."""

    code: ir.IRBuilder
    value: ir.Value
    size: int

    def __add__(self, steps: Whole | int) -> "Address":
        element = ir.ArrayType(ir.IntType(8), self.size)
        return Address(self.code, self.code.gep(self.value, [_whole(steps)], source_etype=element), self.size)

    def whole(self) -> Whole:
        """The integer here."""
        value = self.code.load(self.value, typ=ir.IntType(8 * self.size))
        return Whole(self.code, self.code.sext(value, _WHOLE))

    def real(self) -> Vector:
        """The real number here, in both parts of every lane."""
        return self._repeated(1)

    def reals(self) -> Vector:
        """The real numbers from here on, each in both parts of a lane."""
        return self._repeated(LANES)._shuffled([part // 2 for part in range(2 * LANES)])

    def vector(self, lanes: int = LANES) -> Vector:
        """So many complex numbers from here on, repeated to fill the lanes."""
        return self._repeated(2 * lanes)

    def store(self, vector: Vector, lanes: Sequence[int] = range(LANES)) -> None:
        """Write these lanes from here on."""
        self.code.store(vector.lanes(lanes).value, self.value, align=4)

    def store_real(self, vector: Vector) -> None:
        """Write the real part of the first lane here."""
        self.code.store(vector._shuffled([0]).value, self.value, align=4)

    def _repeated(self, parts: int) -> Vector:
        some = Vector(self.code, self.code.load(self.value, align=4, typ=ir.VectorType(_REAL, parts)))
        return some._shuffled([part % parts for part in range(2 * LANES)])


class Program:
    """The body of a function, while it is being written. A kernel reads its arguments in their order."""

    def __init__(self, function: ir.Function) -> None:
        self._code = ir.IRBuilder(function.append_basic_block())
        self._arguments, self._read = Address(self._code, function.args[0], 8), COUNTERS

    def whole(self) -> Whole:
        """The next argument, an integer."""
        self._read += 1
        return (self._arguments + (self._read - 1)).whole()

    def array(self, size: int = 8) -> Address:
        """The next argument, a tensor whose elements have `size` bytes."""
        return Address(self._code, self._code.inttoptr(self.whole().value, _POINTER), size)

    def zeros(self) -> Vector:
        return Vector(self._code, _VECTOR(None))

    def clear(self, start: Address, vectors: Whole) -> None:
        with self.loop(vectors) as number:
            (start + number * (8 * LANES // start.size)).store(self.zeros())

    def ones_below(self, lane: Whole) -> Vector:
        """1 in both parts of the lanes below this one, and 0 in the others."""
        result = _VECTOR(None)
        for part in range(2 * LANES):
            is_below = self._code.icmp_signed("<", _WHOLE(part // 2), lane.value)
            result = self._code.insert_element(result, self._code.uitofp(is_below, _REAL), _INDEX(part))
        return Vector(self._code, result)

    def thread(self) -> Whole:
        """A number from 0 that no other thread of this call gets. Ask for it once."""
        return self._counted(0)

    @contextmanager
    def jobs(self, count: Whole) -> Iterator[Whole]:
        """Run the block once for each number below `count`, on whichever thread is free."""
        code = self._code
        again = code.append_basic_block()
        code.branch(again)
        code.position_at_end(again)
        job = self._counted(1)
        with code.if_then(code.icmp_signed("<", job.value, count.value)):
            yield job
            code.branch(again)

    @contextmanager
    def loop(self, count: Whole | int) -> Iterator[Whole]:
        """Run the block for each number below `count`, which is at least 1."""
        code, before = self._code, self._code.block
        body = code.append_basic_block()
        code.branch(body)
        code.position_at_end(body)
        index = code.phi(_WHOLE)
        yield Whole(code, index)
        following = code.add(index, _WHOLE(1))
        index.add_incoming(_WHOLE(0), before)
        index.add_incoming(following, code.block)
        after = code.append_basic_block()
        code.cbranch(code.icmp_signed("<", following, _whole(count)), body, after)
        code.position_at_end(after)

    def sum(self, count: Whole, term: Callable[[Whole], Vector]) -> Vector:
        """Of the terms for each number below `count`, which is at least 1."""
        return self.sums(count, 1, lambda index: [term(index)])[0]

    def sums(self, count: Whole, width: int, terms: Callable[[Whole], list[Vector]]) -> list[Vector]:
        """So many sums in one loop. None waits for another, which keeps the processor busy."""
        code, before = self._code, self._code.block
        with self.loop(count) as index:
            so_far = [code.phi(_VECTOR) for _ in range(width)]
            totals = [Vector(code, each) + term for each, term in zip(so_far, terms(index), strict=True)]
            for each, total in zip(so_far, totals, strict=True):
                each.add_incoming(self.zeros().value, before)
                each.add_incoming(total.value, code.block)
        return totals

    @contextmanager
    def when(self, number: Whole, equals: int) -> Iterator[None]:
        with self._code.if_then(self._code.icmp_signed("==", number.value, _WHOLE(int(equals)))):
            yield

    def call(self, write: Callable[..., None], *arguments: Address) -> None:
        """Run what `write(program, *arguments)` writes. It is compiled once for all such calls."""
        module = self._code.module
        if write.__name__ not in module.globals:
            function = _function(module, write.__name__, len(arguments))
            program = Program(function)
            own = zip(function.args, arguments, strict=True)
            write(program, *(Address(program._code, value, like.size) for value, like in own))
            program.end()
        self._code.call(module.globals[write.__name__], [each.value for each in arguments])

    def end(self) -> None:
        self._code.ret_void()

    def _counted(self, counter: int) -> Whole:
        place = (self._arguments + counter).value
        return Whole(self._code, self._code.atomic_rmw("add", place, _WHOLE(1), "monotonic"))


def assembly(write: Callable[[Program], None]) -> str:
    """LLVM's text of what `write` writes, as the function `kernel`."""
    module = ir.Module()
    program = Program(_function(module, "kernel", 1))
    write(program)
    program.end()
    return str(module)


def _function(module: ir.Module, name: str, pointers: int) -> ir.Function:
    return ir.Function(module, ir.FunctionType(ir.VoidType(), [_POINTER] * pointers), name)


def _whole(number: Whole | int) -> ir.Value:
    return number.value if isinstance(number, Whole) else _WHOLE(number)
