"""A CSV cell as JSON: null if it is empty, a number digit for digit, and anything else as text."""

import re
from collections.abc import Callable, Iterable
from typing import Literal

import msgspec

DecimalMark = Literal["point", "comma"]

BLANK = " \t\r\n\xa0\ufeff\x1a"
"""With the byte-order mark that `cat` leaves between files, and the end-of-file mark of DOS."""

_MAX_REMEMBERED = 100_000
_MAX_REMEMBERED_CHARS = 32

_JSON_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?")
_AMBIGUOUS = re.compile(r"[-\u2212]?[1-9][0-9]{0,2}[.,][0-9]{3}")
"""A thousand or so with one mark, and about one with the other."""


def _written_with(mark: str, group: str) -> re.Pattern[str]:
    # Four groups and no fraction may be an IP address, and groups between spaces a telephone number.
    group += "'\u2019\xa0\u202f"
    grouped = rf"(?:[{group}][0-9]{{3}}){{1,2}}|(?:[{group} ][0-9]{{3}})+(?=[{mark}])"
    return re.compile(
        rf"(?P<sign>[-\u2212]?)(?P<whole>0|[1-9][0-9]*|[1-9][0-9]{{0,2}}(?:{grouped})|(?=[{mark}]))"
        rf"(?:[{mark}](?P<fraction>[0-9]+))?(?P<exponent>[eE][-+]?[0-9]+)?"
    )


_NUMBERS: dict[DecimalMark, re.Pattern[str]] = {
    "point": _written_with(".", ","),
    "comma": _written_with(",", "."),
}


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


class CellConverter(dict[str, bytes]):
    """Look a cell up to get its JSON. Most cells recur, so short ones are remembered."""

    def __init__(
        self, delimiter: str, decimal: DecimalMark | None, sample: Iterable[str], warn: Callable[[str], None]
    ) -> None:
        """Without `decimal`, the mark is the one that `sample` shows, or the usual one for `delimiter`."""
        # Between commas, "1,2" is as likely to be a list as a number.
        shown = None if delimiter == "," else _mark_shown(sample)
        self._mark: DecimalMark = decimal or shown or ("comma" if delimiter == ";" else "point")
        self._certain = decimal is not None or shown == "comma"
        self._warn = warn

    def __missing__(self, cell: str) -> bytes:
        spelled = self._spell(cell.strip(BLANK))
        if len(cell) <= _MAX_REMEMBERED_CHARS:
            if len(self) >= _MAX_REMEMBERED:
                self.clear()
            self[cell] = spelled
        return spelled

    def _spell(self, text: str) -> bytes:
        if not text:
            return b"null"
        plain = _JSON_NUMBER.fullmatch(text)
        if plain and (self._mark == "point" or "." not in text):
            return text.encode()
        number = _NUMBERS[self._mark].fullmatch(text)
        if number and (self._certain or not self._is_doubtful(text, number)):
            whole = re.sub("[^0-9]", "", number["whole"]) or "0"
            fraction = f".{number['fraction']}" if number["fraction"] else ""
            return f"{'-' * len(number['sign'])}{whole}{fraction}{number['exponent'] or ''}".encode()
        if number and plain:
            self._warn(
                "has a number like 1.234, read with a decimal point. If it is not, give --decimal comma"
            )
        elif not plain and is_number(text):
            self._warn(
                "has a cell like 1,234, kept as text. If it is a number, give --decimal point or comma"
            )
        return text.encode() if plain else msgspec.json.encode(text)

    def _is_doubtful(self, text: str, number: re.Match[str]) -> bool:
        listlike = self._mark == "point" and "," in text and not number["fraction"]
        return listlike or bool(_AMBIGUOUS.fullmatch(text))


def _mark_shown(cells: Iterable[str]) -> DecimalMark | None:
    """By the majority of the cells that are a number with only one of the two."""
    votes = sum(
        bool(_NUMBERS["comma"].fullmatch(cell)) - bool(_NUMBERS["point"].fullmatch(cell))
        for cell in map(str.strip, cells)
    )
    return "comma" if votes > 0 else "point" if votes < 0 else None
