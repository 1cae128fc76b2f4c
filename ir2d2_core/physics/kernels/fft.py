"""Stockham's FFT of a line of vectors, which transforms all their lanes at once."""

import math
from collections.abc import Sequence

from ir2d2_core.physics.kernels.language import LANES, Address, Program, Vector

_RADICES = (4, 2, 3, 5)


def plan(length: int) -> list[int]:
    """That of a `Transform`, for a length above 1 with no prime factor above 5."""
    passes, stride = [], 1
    for radix in _RADICES:
        while length // stride % radix == 0:
            passes += [radix, stride, length // stride // radix]
            stride *= radix
    if stride != length:
        raise ValueError(f"{length} has a prime factor above 5")
    return [length, len(passes) // 3, *passes]


class Transform:
    """The transform along one axis. The program's next arguments are its `plan` and its roots of unity.

    A line is `length` vectors, with room for as many and one more behind them.
    """

    def __init__(self, program: Program) -> None:
        self._program, self._plan, self._roots = program, program.array(), program.array()
        self.length, self._passes = self._plan.whole(), (self._plan + 1).whole()

    def forward(self, line: Address) -> Address:
        """Where the result lies."""
        self._program.call(_stockham, self._plan, self._roots, line)
        return line + self._passes % 2 * self.length * LANES

    def inverse(self, line: Address) -> Address:
        """Where its first vector lies, not normalised. It is the forward transform, so it runs backwards."""
        result = self.forward(line)
        end = result + self.length * LANES
        end.store(result.vector())
        return end


def _stockham(program: Program, plan: Address, roots: Address, line: Address) -> None:
    size = plan.whole() * LANES
    with program.loop((plan + 1).whole()) as number:
        source, target = line + number % 2 * size, line + (number + 1) % 2 * size
        own, stride, groups = ((plan + number * 3 + field).whole() for field in (2, 3, 4))
        apart, step = groups * stride * LANES, stride * LANES
        for radix in _RADICES:
            with program.when(own, radix), program.loop(groups) as group:
                turns = [(roots + group * stride * k).vector(1) for k in range(1, radix)]
                reading, writing = source + group * step, target + group * step * radix
                with program.loop(stride) as place:
                    values = [(reading + apart * k + place * LANES).vector() for k in range(radix)]
                    first, *others = _butterfly(values)
                    for k, value in enumerate([first, *map(Vector.__mul__, others, turns)]):
                        (writing + step * k + place * LANES).store(value)


def _butterfly(values: Sequence[Vector]) -> list[Vector]:
    """The discrete Fourier transform of 2, 4 or an odd number of values."""
    radix, first = len(values), values[0]
    if radix == 2:
        return [first + values[1], first - values[1]]
    if radix == 4:
        even, odd = _butterfly(values[::2]), _butterfly(values[1::2])
        turned = odd[1].times_i()
        return [even[0] + odd[0], even[1] - turned, even[0] - odd[0], even[1] + turned]
    half = range(1, radix // 2 + 1)
    sums = [values[n] + values[-n] for n in half]
    differences = [(values[n] - values[-n]).times_i() for n in half]
    result = [sum(sums, first)] * radix
    for k in half:
        angles = [2 * math.pi * n * k / radix for n in half]
        cosines = sum(map(Vector.scaled, sums, map(math.cos, angles)), first)
        sine, *sines = map(Vector.scaled, differences, map(math.sin, angles))
        sine = sum(sines, sine)
        result[k], result[-k] = cosines - sine, cosines + sine
    return result
