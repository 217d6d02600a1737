"""Rounding numbers for display, with the standard error in brackets as in 9.798(2)."""

import math

# Enough to recognise a number that has no error bar; the model file has every digit.
PLAIN_DIGITS = 4
# Noise-free data give errors of 1e-12, whose digits nobody wants to read.
MOST_DIGITS = 7
# Powers of ten in this range are written out.
WRITTEN_OUT = range(-4, 6)


def figure(value: float, stderr: float | None = None, digits: int = PLAIN_DIGITS) -> tuple[str, int]:
    """The digits to show, and the power of ten that multiplies them (0 if they are written out)."""
    if not math.isfinite(value):
        return str(value), 0
    error = stderr if stderr is not None and 0 < stderr < math.inf else 0.0
    power = int(f"{max(abs(value), error):e}".partition("e")[2])
    if power in WRITTEN_OUT or abs(power) > 300:
        power = 0
    value, error = value / 10.0**power, error / 10.0**power
    if not error or not 1e-300 < max(abs(value), error) < 1e300:
        return (f"{value + 0.0:.{digits}g}" if abs(value) < 10 ** (digits - 1) else f"{value:.0f}"), power
    last = _magnitude(error) - f"{error:.1e}".startswith("1")  # (1) is too coarse, so show (14)
    if value:
        last = max(last, _magnitude(value) - MOST_DIGITS + 1)
    in_last_place = max(round(error / 10.0**last), 1) * 10 ** max(last, 0)
    return f"{round(value, -last) + 0.0:.{max(-last, 0)}f}({in_last_place})", power


def decimals_for(size: float, digits: int = PLAIN_DIGITS) -> int:
    """How many decimals show `size`, and what is measured beside it, to this many digits."""
    return max(digits - 1 - _magnitude(size), 0) if size and math.isfinite(size) else 0


def _magnitude(value: float) -> int:
    return int(f"{value:.1e}".partition("e")[2])
