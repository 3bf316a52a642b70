"""Filters: `SOURCE OP LITERAL`, such as `value:status>=500`."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from kreservoir.core.fields import document, number, times
from kreservoir.core.fields.document import Field
from kreservoir.core.fields.notation import QUOTED, parsing, quote, unquote
from kreservoir.core.fields.source import Source, regex
from kreservoir.core.records import Headers

_OPERATOR = r"(==|!=|!~|<=|>=|[=<>~])(.*)"
_MEMBERSHIP = r"\s((?:not\s+)?in)(?:\s|$)(.*)"
_FILTER = re.compile(rf'((?:{QUOTED}|[^"=!<>~])*+){_OPERATOR}', re.DOTALL)
_LIST_FILTER = re.compile(rf'((?:{QUOTED}|[^"])*?){_MEMBERSHIP}', re.DOTALL | re.IGNORECASE)
_AFTER_PATTERN = re.compile(rf"\s*{_OPERATOR}", re.DOTALL), re.compile(rf"\s*{_MEMBERSHIP}", re.DOTALL)
_PATTERN_TOKEN = re.compile(r"\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]])*+\]|.", re.DOTALL)
_ITEM = re.compile(rf"""\s*+({QUOTED}|'[^']*+'|[^,"]*+)\s*+(,|\Z)""")
_OPERATORS = "= != < <= > >= ~ !~"
_CONJUNCTION = re.compile(r"(?i)(\s(and|or)\s|&&|\|\||,)\s*(key|topic|header:|value:).*[=<>~]")
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARISONS = _ORDERS | {"=": operator.eq, "!=": operator.ne}
_BARE, _BARE_ITEM = re.compile(r"""[^\s"'=!<>~]\S*"""), re.compile(r"[\w.:/@+-]+")


@dataclass(frozen=True)
class Filter:
    """`str(filter)` is its one canonical spelling."""

    source: Source
    op: str
    literal: str | tuple[str | None, ...] | None
    """None is `null`. `in` and `not in` have several."""
    time_format: str | None = None
    """Of the source, if it holds the record's time."""

    @classmethod
    def parse(cls, text: str) -> "Filter":
        """Raise `BadSettings` unless `text` is a filter."""
        with parsing(text, "filter"):
            named, op, rest = _split(text)
            source, op = Source.parse(named), " ".join(op.lower().split()).replace("==", "=")
            literal = _parse_list(rest.strip()) if op.endswith("in") else _parse_literal(rest.strip(), op)
            parsed = cls(source, op, literal)
            parsed._test  # noqa: B018 - a bad regular expression is refused now, not at the first record
        return parsed

    def __str__(self) -> str:
        if isinstance(self.literal, tuple):
            return (
                f"{self.source} {self.op} {','.join(_format_literal(it, _BARE_ITEM) for it in self.literal)}"
            )
        return f"{self.source}{self.op}{_format_literal(self.literal, _BARE)}"

    @property
    def expects_absence(self) -> bool:
        """It names `null`, so records that lack its source are no surprise."""
        return None in (self.literal if isinstance(self.literal, tuple) else [self.literal])

    @cached_property
    def time(self) -> int | None:
        """The literal's, if it is one that is not a number."""
        if not isinstance(self.literal, str) or "~" in self.op:
            return None
        literal = self.literal.encode()
        if number.as_decimal(literal) is not None:
            return None
        formatted = times.parse_ns(literal, self.time_format)
        return times.parse_ns(literal) if formatted is None else formatted

    def matches(self, topic: str, key: bytes | None, headers: Headers | None, value: bytes | None) -> bool:
        """Whether one record passes."""
        return self.accepts(self.source.field(topic, key, headers, value))

    def accepts(self, field: Field | None) -> bool:
        """Whether a record with this field at the filter's source passes."""
        if isinstance(self.literal, tuple):
            return any(each.accepts(field) for each in self._alternatives) == (self.op == "in")
        text = self.source.text_of(field)
        if field is None or text is None or self.literal is None:
            equal = text is None and self.literal is None
            return equal if self.op == "=" else self.op in ("!=", "!~") and not equal
        if self.time is not None and (time := self._time_of(text)) is not None:
            return bool(_COMPARISONS[self.op](time, self.time))
        if self.op in _ORDERS and self.source.path and bytes(field)[0] in b"{[tf":
            return False  # Objects, arrays and booleans have no order.
        return self._test(text)

    def _time_of(self, text: bytes) -> int | None:
        time = times.parse_ns(text, self.time_format)
        if time is None or self.time_format or number.as_decimal(text) is None:
            return time
        return time if time // 10**6 in times.PLAUSIBLE_MS else None  # Not every number is a time.

    @cached_property
    def _alternatives(self) -> list["Filter"]:
        literals = self.literal if isinstance(self.literal, tuple) else ()
        return [Filter(self.source, "=", literal, self.time_format) for literal in literals]

    @cached_property
    def _test(self) -> Callable[[bytes], bool]:
        if not isinstance(self.literal, str):
            return bool
        literal = self.literal.encode()
        if "~" in self.op:
            pattern, wanted = regex(self.literal, groups=False), self.op == "~"
            return lambda text: (pattern.search(text) is not None) == wanted
        bound = number.as_decimal(literal)
        if self.op in ("=", "!="):
            same = operator.eq if self.op == "=" else operator.ne
            if bound is None:
                return lambda text: same(text, literal)
            return lambda text: same(number.as_decimal(text), bound)
        order = _ORDERS[self.op]
        if bound is None:
            return lambda text: (
                order(text, literal) and number.as_decimal(text) is None and document.is_text(text)
            )
        return lambda text: (found := number.as_decimal(text)) is not None and order(found, bound)


def _split(text: str) -> tuple[str, str, str]:
    """The source, the operator and the rest."""
    if text.lstrip().startswith("match:"):
        return _split_after_pattern(text)
    # A name may hold the word "in", so a list counts only where no other operator does.
    if parts := _FILTER.fullmatch(text) or _LIST_FILTER.fullmatch(text):
        return parts[1], parts[2], parts[3]
    raise ValueError(f"write SOURCE OP LITERAL with {_OPERATORS} or in, as in value:status>=500")


def _split_after_pattern(text: str) -> tuple[str, str, str]:
    """A pattern may hold operators. It ends at the first that follows a group, and is outside any."""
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
        raise ValueError("give each condition its own --where, or put the text in double quotes")
    items, position = set(), 0
    while (item := _ITEM.match(text, position)) and item[1].strip():
        items.add(_parse_literal(item[1].strip(), "in"))
        if not item[2]:
            return tuple(sorted(items, key=lambda each: (each is None, each or "")))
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
        raise ValueError("give each condition its own --where, or put the text in double quotes")
    return None if text == "null" else text
