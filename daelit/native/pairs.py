"""Complex numbers as pairs of any kind of number."""

from daelit.reference.numbers import Number


class Pair:
    """A complex number whose parts may be recorded."""

    __array_ufunc__ = None

    def __init__(self, real: Number, imag: Number) -> None:
        self.real = real
        self.imag = imag

    def __add__(self, other: Number) -> "Pair":
        return Pair(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Number) -> "Pair":
        return Pair(self.real - other.real, self.imag - other.imag)

    def __rsub__(self, other: Number) -> "Pair":
        return Pair(other.real - self.real, other.imag - self.imag)

    def __mul__(self, other: Number) -> "Pair":
        return Pair(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def __truediv__(self, other: Number) -> Number:
        return self * (1 / other)

    def __rtruediv__(self, other: Number) -> "Pair":
        square = self.real * self.real + self.imag * self.imag
        return Pair(self.real / square, -self.imag / square) * other

    __radd__ = __add__
    __rmul__ = __mul__
