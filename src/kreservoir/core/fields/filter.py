"""Parses and applies filters. A filter is `SOURCE OP LITERAL`, such as `value:status>=500`.

Most operators compare loosely, so that `5`, `5.0` and `"5"` are equal. `is` tests exact text, or a JSON type.
"""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from kreservoir.core.fields import times
from kreservoir.core.fields.document import NULL, Field, is_text, type_of
from kreservoir.core.fields.notation import QUOTED, parsing, quote, unquote
from kreservoir.core.fields.number import as_decimal
from kreservoir.core.fields.source import Source, regex
from kreservoir.core.fields.typed import DecodedField, number_behind
from kreservoir.core.records import Headers

_OPERATOR = r"(==|!=|!~|<=|>=|[=<>~])(.*)"
_MEMBERSHIP = r"\s((?:not\s+)?in)(?:\s|$)(.*)"
_FILTER = re.compile(rf'((?:{QUOTED}|[^"=!<>~])*+){_OPERATOR}', re.DOTALL)
_LIST_FILTER = re.compile(rf'((?:{QUOTED}|[^"])*?){_MEMBERSHIP}', re.DOTALL | re.IGNORECASE)
_TYPES = ("string", "number", "boolean", "object", "array", "null", "absent")
_IS = r"\s+(is(?:\s+not)?)(?:\s+|$)"
_IS_OPERAND = rf"({QUOTED}|'[^']*+'|{'|'.join(_TYPES)})\s*"
_IS_FILTER = re.compile(rf'((?:{QUOTED}|(?!\sin\s)[^"=!<>~])*?){_IS}{_IS_OPERAND}', re.DOTALL | re.IGNORECASE)
_AFTER_PATTERN = [
    re.compile(rf"\s*{_OPERATOR}", re.DOTALL),
    re.compile(rf"\s*{_MEMBERSHIP}", re.DOTALL),
    re.compile(_IS + _IS_OPERAND, re.DOTALL),
]
_PATTERN_TOKEN = re.compile(r"\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]])*+\]|.", re.DOTALL)
_ITEM = re.compile(rf"""\s*+({QUOTED}|'[^']*+'|[^,"]*+)\s*+(,|\Z)""")
_OPERATORS = "= != < <= > >= ~ !~"
_CONJUNCTION = re.compile(r"(?i)(\s(and|or)\s|&&|\|\||,)\s*(key|topic|header:|value:).*[=<>~]")
_AND, _IS_TEST = r"\s*(?:\s(?:and|or)\s|&&|\|\|)\s*(?:header|key|value):", _IS + _IS_OPERAND
_CONJUNCTION_WITH_IS = re.compile(rf"{_IS_TEST}{_AND}|{_AND}\S+{_IS_TEST}$", re.IGNORECASE)
_ONE_CONDITION = "give each condition its own --where, or put the text in double quotes"
_INEQUALITIES = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARISONS: dict[str, Callable[..., bool]] = _INEQUALITIES | {"=": operator.eq, "!=": operator.ne}
_BARE, _BARE_ITEM = re.compile(r"""[^\s"'=!<>~]\S*"""), re.compile(r"[\w.:/@+-]+")


@dataclass(frozen=True)
class Filter:
    """A condition on one source of a record. `str(filter)` gives its canonical form."""

    source: Source
    op: str
    literal: str | tuple[str | None, ...] | None
    """The value to compare with, or None for `null`. The operators `in` and `not in` have a tuple."""
    time_format: str | None = None
    """The `--time-format`, if the source is the one that holds the record's time."""
    json_type: str | None = None
    """The type that `is` or `is not` names, if it has no literal. `absent` counts as a type."""

    @classmethod
    def parse(cls, text: str) -> "Filter":
        """Raise `BadSettings` unless `text` is a filter."""
        with parsing(text, "filter"):
            source_text, op, rest = _split(text)
            source, op = Source.parse(source_text), " ".join(op.lower().split()).replace("==", "=")
            if op.startswith("is") and rest.lower() in _TYPES:
                return cls(source, op, None, json_type=_possible_type(rest.lower(), source))
            literal = _parse_list(rest.strip()) if op.endswith("in") else _parse_literal(rest.strip(), op)
            parsed = cls(source, op, literal)
            parsed._test_text  # noqa: B018 - This refuses a bad regular expression before any record.
        return parsed

    def __str__(self) -> str:
        if self.is_exact:
            return f"{self.source} {self.op} {self.json_type or quote(str(self.literal))}"
        if isinstance(self.literal, tuple):
            items = ",".join(_format_literal(item, _BARE_ITEM) for item in self.literal)
            return f"{self.source} {self.op} {items}"
        return f"{self.source}{self.op}{_format_literal(self.literal, _BARE)}"

    @property
    def is_exact(self) -> bool:
        """Whether this is `is` or `is not`, which tell 42 from "42", and null from absent."""
        return self.op in ("is", "is not")

    @property
    def expects_absence(self) -> bool:
        """Whether the filter compares with `null`, so that records without its source are no surprise."""
        if self.json_type:
            return self.json_type in ("null", "absent")
        return None in (self.literal if isinstance(self.literal, tuple) else [self.literal])

    @cached_property
    def _literal_ns(self) -> int | None:
        """The literal in epoch nanoseconds, if it is a time and is not written as a plain number."""
        if not isinstance(self.literal, str) or "~" in self.op:
            return None
        literal = self.literal.encode()
        if as_decimal(literal) is not None:
            return None
        formatted = times.parse_ns(literal, self.time_format)
        return times.parse_ns(literal) if formatted is None else formatted

    @cached_property
    def _wants_written_number(self) -> bool:
        """Whether a time that has a logical type is compared by the number that it was written as."""
        if not isinstance(self.literal, str) or "~" in self.op:
            return False
        has_unit = self.time_format in times.UNITS and self._literal_ns is not None
        return has_unit or as_decimal(self.literal.encode()) is not None

    def matches(self, topic: str, key: bytes | None, headers: Headers | None, value: bytes | None) -> bool:
        field = self.source.field(topic, key, headers, value)
        if self.source.part == "header":
            return self.accepts(field, is_absent=self.source.header not in dict(headers or ()))
        return self.accepts(field, is_absent=field is NULL)

    def accepts(self, field: Field | None, *, is_absent: bool = False) -> bool:
        """Return whether a record passes, given the field that it has at the filter's source.

        An absent field looks like a null one, and only `is` tells them apart.
        """
        if self.is_exact:
            return self._is(field, is_absent) == (self.op == "is")
        text = self.source.text_of(field)
        if isinstance(self.literal, tuple):
            return any(option._compare(field, text) for option in self._alternatives) == (self.op == "in")
        return self._compare(field, text)

    def _is(self, field: Field | None, is_absent: bool) -> bool:
        if is_absent:
            return self.json_type == "absent"
        if field is None:  # A Kafka key, or a pattern's match, has only this one way to be missing.
            return self.json_type == "null" or (self.json_type == "absent" and self.source.part != "header")
        if self.source.path:
            found = type_of(field)
        elif is_text(bytes(field)):
            found = "string"
        else:
            found = "binary"
        if self.json_type:
            return found == self.json_type
        return found == "string" and self.source.text_of(field) == str(self.literal).encode()

    def _compare(self, field: Field | None, text: bytes | None) -> bool:
        if field is None or text is None or self.literal is None:
            equal = text is None and self.literal is None
            return equal if self.op == "=" else self.op in ("!=", "!~") and not equal
        if type(field) is DecodedField and self._wants_written_number and (count := number_behind(field)):
            field = text = count
        if self._literal_ns is not None and (time := self._parse_time_ns(text)) is not None:
            return _COMPARISONS[self.op](time, self._literal_ns)
        if self.op in _INEQUALITIES and self.source.path and bytes(field)[0] in b"{[tf":
            return False  # Objects, arrays and booleans have no order.
        return self._test_text(text)

    def _parse_time_ns(self, text: bytes) -> int | None:
        time = times.parse_ns(text, self.time_format)
        if time is None or self.time_format or as_decimal(text) is None:
            return time
        return time if time // 10**6 in times.PLAUSIBLE_MS else None  # Not every number is a time.

    @cached_property
    def _alternatives(self) -> list["Filter"]:
        literals = self.literal if isinstance(self.literal, tuple) else ()
        return [Filter(self.source, "=", literal, self.time_format) for literal in literals]

    @cached_property
    def _test_text(self) -> Callable[[bytes], bool]:
        if not isinstance(self.literal, str) or self.is_exact:
            return bool
        literal = self.literal.encode()
        if "~" in self.op:
            pattern, wanted = regex(self.literal, groups=False), self.op == "~"
            return lambda text: (pattern.search(text) is not None) == wanted
        compare = _COMPARISONS[self.op]
        bound = as_decimal(literal)
        if bound is None:
            if self.op in ("=", "!="):
                return lambda text: compare(text, literal)
            return lambda text: compare(text, literal) and as_decimal(text) is None and is_text(text)
        epoch_ns = times.parse_ns(literal) if literal.isdigit() else None
        is_epoch = epoch_ns is not None and epoch_ns // 10**6 in times.PLAUSIBLE_MS

        def test_number(text: bytes) -> bool:
            if (number := as_decimal(text)) is not None:
                return compare(number, bound)
            # A snapshot shows Avro's timestamps in ISO 8601, and no longer has their numbers.
            time = times.parse_ns(text) if is_epoch and text[10:11] == b"T" else None
            return self.op == "!=" if time is None else compare(time, epoch_ns)

        return test_number


def _split(text: str) -> tuple[str, str, str]:
    """Split a filter into its source, its operator and its literal."""
    if text.lstrip().startswith("match:"):
        return _split_after_pattern(text)
    if _CONJUNCTION_WITH_IS.search(re.sub(QUOTED, '""', text)):
        raise ValueError(_ONE_CONDITION)
    # A name may hold the word "in", so `in` is the operator only if there is no other.
    if parts := _IS_FILTER.fullmatch(text) or _FILTER.fullmatch(text) or _LIST_FILTER.fullmatch(text):
        return parts[1], parts[2], parts[3]
    if re.search(_IS, text, re.IGNORECASE):
        raise ValueError(
            f'`is` takes one text in double quotes, as in is "01234", or one of {", ".join(_TYPES)}. '
            "Compare with a number, true or false by ="
        )
    raise ValueError(f"write SOURCE OP LITERAL with {_OPERATORS}, in or is, as in value:status>=500")


def _possible_type(json_type: str, source: Source) -> str:
    if not source.path and json_type not in ("string", "null", "absent"):
        raise ValueError(
            f"{source} has no JSON type, so it is never `{json_type}`. Compare it with =, < or ~"
        )
    return json_type


def _split_after_pattern(text: str) -> tuple[str, str, str]:
    """A `match:` pattern may contain operators, so it ends at the first one after and outside its groups."""
    depth, grouped = 0, False
    for token in _PATTERN_TOKEN.finditer(text):
        if grouped and not depth:
            for after in _AFTER_PATTERN:
                if parts := after.fullmatch(text, token.start()):
                    return text[: token.start()], parts[1], parts[2]
        depth += (token[0] == "(") - (token[0] == ")")
        grouped |= token[0] == "(" and re.match(r"\((?!\?)|\(\?P?<", text[token.start() :]) is not None
    raise ValueError(r"give match: a group, and then an operator, as in 'match:took (\d+)ms>500'")


def _parse_list(text: str) -> tuple[str | None, ...]:
    if text.startswith(("(", "[")) and text.endswith((")", "]")):
        text = text[1:-1]
    if _CONJUNCTION.search(re.sub(QUOTED, "", text).replace(" in ", "=")):
        raise ValueError(_ONE_CONDITION)
    items, position = set(), 0
    while (item := _ITEM.match(text, position)) and item[1].strip():
        items.add(_parse_literal(item[1].strip(), "in"))
        if not item[2]:
            return tuple(sorted(items, key=lambda literal: (literal is None, literal or "")))
        position = item.end()
    raise ValueError('a list looks like in eu,us,"a, b", with "" for empty text')


def _format_literal(literal: str | None, bare: re.Pattern[str]) -> str:
    if literal is None:
        return "null"
    plain = literal != "null" and literal.isprintable() and not _CONJUNCTION.search(literal)
    return literal if plain and bare.fullmatch(literal) else quote(literal)


def _parse_literal(text: str, op: str) -> str | None:
    if not text:
        raise ValueError(f'nothing follows {op}; write "" for empty text, or null')
    if text.startswith('"'):
        return unquote(text)
    if len(text) > 1 and text[0] == text[-1] == "'":
        return text[1:-1]
    if "~" in op:
        return text
    if text[0] in "=!<>~":
        raise ValueError(f"{op}{text[0]} is not one of {_OPERATORS}; put such text in double quotes")
    # Read as one piece of text, `500 and value:a=1` would quietly match nothing.
    if _CONJUNCTION.search(text):
        raise ValueError(_ONE_CONDITION)
    return None if text == "null" else text
