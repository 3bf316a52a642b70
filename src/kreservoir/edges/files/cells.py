"""Converts a CSV cell to JSON: null if it is empty, a number with every digit kept, or else a string."""

import re
from collections.abc import Callable, Iterable
from typing import Literal

import msgspec

DecimalMark = Literal["point", "comma"]

BLANK = " \t\r\n\xa0\ufeff\x1a"
"""White space, the byte-order mark that `cat` leaves between files, and the end-of-file mark of DOS."""

_MAX_CACHED_CELLS = 100_000
_MAX_CACHED_CHARS = 32

_JSON_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?(?P<exponent>[eE][-+]?[0-9]+)?")
_CODE = re.compile(r"(?![1-9]e[1-9][0-9]{0,2}\Z)[0-9]+[eE][0-9]+")
"""Matches codes and hashes like 12E3. Programs write a number as 1.2E4 or 12E+3, and people as 1e9."""
_OTHER_NOTATION = re.compile(r"\([0-9][0-9.,]*\)|[0-9][0-9.,]*-|-?[\uff10-\uff19][\uff10-\uff19.,\uff0e]*")
"""Matches a bookkeeper's negative numbers, (7.5) and 7.5-, and full-width digits."""
_AMBIGUOUS = re.compile(r"[-\u2212]?[1-9][0-9]{0,2}[.,][0-9]{3}")
"""Matches a number like 1,234, which is about 1 with one decimal mark and about 1000 with the other."""


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    # Four groups and no fraction may be an IP address, and groups between spaces a telephone number.
    group += "'\u2019\xa0\u202f"
    grouped = rf"(?:[{group}][0-9]{{3}}){{1,2}}|(?:[{group} ][0-9]{{3}})+(?=[{mark}])"
    return re.compile(
        rf"(?P<sign>[-\u2212]?)(?P<whole>0|[1-9][0-9]*|[1-9][0-9]{{0,2}}(?:{grouped})|(?=[{mark}]))"
        rf"(?:[{mark}](?P<fraction>[0-9]+))?(?P<exponent>[eE][-+]?[0-9]+)?"
    )


_NUMBERS: dict[DecimalMark, re.Pattern[str]] = {
    "point": _number_pattern(".", ","),
    "comma": _number_pattern(",", "."),
}


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


class CellConverter(dict[str, bytes]):
    """Look a cell up to get its JSON. Most cells recur, so short ones are cached."""

    def __init__(
        self, delimiter: str, decimal: DecimalMark | None, sample: Iterable[str], warn: Callable[[str], None]
    ) -> None:
        """Without `decimal`, use the decimal mark seen in `sample`, or else the usual one for `delimiter`."""
        # Between commas, "1,2" is as likely to be a list as a number.
        detected = None if delimiter == "," else _detect_decimal_mark(sample)
        self._mark: DecimalMark = decimal or detected or ("comma" if delimiter == ";" else "point")
        self._certain = decimal is not None or detected == "comma"
        self._warn = warn

    def __missing__(self, cell: str) -> bytes:
        converted = self._convert(cell.strip(BLANK))
        if len(cell) <= _MAX_CACHED_CHARS:
            if len(self) >= _MAX_CACHED_CELLS:
                self.clear()
            self[cell] = converted
        return converted

    def _convert(self, text: str) -> bytes:
        if not text:
            return b"null"
        is_json_number = _JSON_NUMBER.fullmatch(text)
        if is_json_number and is_json_number["exponent"] and _CODE.fullmatch(text):
            return msgspec.json.encode(text)
        if is_json_number and (self._mark == "point" or "." not in text):
            return text.encode()
        number = _NUMBERS[self._mark].fullmatch(text)
        if number and (self._certain or not self._is_ambiguous(text, number)):
            whole = re.sub("[^0-9]", "", number["whole"]) or "0"
            fraction = f".{number['fraction']}" if number["fraction"] else ""
            return f"{'-' * len(number['sign'])}{whole}{fraction}{number['exponent'] or ''}".encode()
        if number and is_json_number:
            self._warn(
                "has a number like 1.234, read with a decimal point. If it is not, give --decimal comma"
            )
        elif not is_json_number and is_number(text):
            self._warn(
                "has a cell like 1,234, kept as text. If it is a number, give --decimal point or comma"
            )
        elif _OTHER_NOTATION.fullmatch(text):
            self._warn(
                "has a cell like (7.5) or 7.5-, or in full-width digits, kept as text. "
                "If it is a number, write it like -7.5"
            )
        return text.encode() if is_json_number else msgspec.json.encode(text)

    def _is_ambiguous(self, text: str, number: re.Match[str]) -> bool:
        listlike = self._mark == "point" and "," in text and not number["fraction"]
        return listlike or bool(_AMBIGUOUS.fullmatch(text))


def _detect_decimal_mark(cells: Iterable[str]) -> DecimalMark | None:
    """Take a majority vote among the cells that are a number with only one of the two decimal marks."""
    votes = sum(
        bool(_NUMBERS["comma"].fullmatch(cell)) - bool(_NUMBERS["point"].fullmatch(cell))
        for cell in map(str.strip, cells)
    )
    return "comma" if votes > 0 else "point" if votes < 0 else None
