"""Numbers and names, as people should read them."""

import math
import unicodedata


def with_error(value: float, half_width: float) -> tuple[str, str]:
    """The value down to the second digit of its half-width, and that half-width."""
    return to_precision(value, half_width), f"{half_width:#.2g}".rstrip(".").replace(".e", "e")


def to_precision(value: float, half_width: float) -> str:
    if not 0 < half_width < math.inf or half_width < 2e-15 * abs(value):
        return f"{value:.15g}"
    last = math.floor(math.log10(half_width)) - 1
    size = math.floor(math.log10(max(abs(value), half_width)))
    if -4 <= size < 15 and last <= 3:
        return f"{round(value, -last) + 0.0:.{max(-last, 0)}f}"
    digits = math.floor(math.log10(abs(value))) - last if value else -1
    return f"{value:.{digits}e}" if digits >= 0 else "0"


def times(ratio: float | None) -> str:
    if ratio is None:
        return "?"
    if ratio >= 1e6:
        return f"{ratio:.1e}x"
    return f"{float(f'{ratio:.2g}'):,.0f}x" if ratio >= 10 else f"{ratio:.2g}x"


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1000:.3g} ms"


def cell(value: object) -> str:
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def printable(text: str, keep: str = "") -> str:
    """Control characters spelt out, so that a name cannot drive the terminal."""
    return "".join(
        ascii(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Cf", "Cs") and character not in keep
        else character
        for character in text
    )
