"""Filters: `SOURCE OP LITERAL`, such as `value:status>=500`."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields import document, number
from kreservoir.core.fields.document import Field
from kreservoir.core.fields.source import QUOTED, Source, quote, unquote
from kreservoir.core.log import Headers

_FILTER = re.compile(rf'((?:{QUOTED}|[^"=!<>~])*+)(==|!=|<=|>=|[=<>~])(.*)', re.DOTALL)
_CONJUNCTION = re.compile(r"(?i)(\s(and|or)\s|&&|\|\||,)\s*(key|topic|header:|value:).*[=<>~]")
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class Filter:
    """`str(filter)` is its one canonical spelling."""

    source: Source
    op: str
    literal: str | None
    """None is `null`."""

    @classmethod
    def parse(cls, text: str) -> "Filter":
        """Raise `BadSettings` unless `text` is a filter."""
        try:
            parts = _FILTER.fullmatch(text)
            if parts is None:
                raise ValueError("write SOURCE OP LITERAL with = != < <= > >= or ~, as in value:status>=500")
            source, op = Source.parse(parts[1]), parts[2].replace("==", "=")
            parsed = cls(source, op, _parse_literal(parts[3].strip(), op))
            parsed._test  # noqa: B018 - a bad regular expression is refused now, not at the first record
        except UnicodeEncodeError:
            raise BadSettings(f"{text!r} is not a filter: it is not valid UTF-8") from None
        except ValueError as error:
            raise BadSettings(f"{text!r} is not a filter: {error}") from None
        return parsed

    def __str__(self) -> str:
        if self.literal is None:
            return f"{self.source}{self.op}null"
        bare = self.literal != "null" and self.literal.isprintable() and not _CONJUNCTION.search(self.literal)
        bare = bare and re.fullmatch(r"""[^\s"'=!<>~]\S*""", self.literal) is not None
        return f"{self.source}{self.op}{self.literal if bare else quote(self.literal)}"

    def matches(self, topic: str, key: bytes | None, headers: Headers | None, value: bytes | None) -> bool:
        """Whether one record passes."""
        return self.accepts(self.source.field(topic, key, headers, value))

    def accepts(self, field: Field | None) -> bool:
        """Whether a record with this field at the filter's source passes."""
        text = self.source.text_of(field)
        if field is None or text is None or self.literal is None:
            equal = text is None and self.literal is None
            return equal if self.op == "=" else self.op == "!=" and not equal
        if self.op in _ORDERS and self.source.path and bytes(field)[0] in b"{[tf":
            return False  # Objects, arrays and booleans have no order.
        return self._test(text)

    @cached_property
    def _test(self) -> Callable[[bytes], bool]:
        literal = (self.literal or "").encode()
        if self.op == "~":
            pattern = _compile(literal)
            return lambda text: pattern.search(text) is not None
        bound = number.exact(literal)
        if self.op in ("=", "!="):
            same = operator.eq if self.op == "=" else operator.ne
            if bound is None:
                return lambda text: same(text, literal)
            return lambda text: same(number.exact(text), bound)
        order = _ORDERS[self.op]
        if bound is None:
            return lambda text: order(text, literal) and number.exact(text) is None and document.is_text(text)
        return lambda text: (found := number.exact(text)) is not None and order(found, bound)


def _parse_literal(text: str, op: str) -> str | None:
    if not text:
        raise ValueError(f'nothing follows {op}; write "" for empty text, or null')
    if text.startswith('"'):
        return unquote(text)
    if len(text) > 1 and text[0] == text[-1] == "'":
        return text[1:-1]
    if op == "~":
        return text
    if text[0] in "=!<>~":
        raise ValueError(f"{op}{text[0]} is not one of = != < <= > >= ~; put such text in double quotes")
    # Read as one piece of text, `500 and value:a=1` would quietly match nothing.
    if _CONJUNCTION.search(text):
        raise ValueError("give each condition its own --where, or put the text in double quotes")
    return None if text == "null" else text


def _compile(pattern: bytes) -> Any:
    """RE2 matches in linear time, so no record can stall the sampler."""
    import re2

    options = re2.Options()
    options.log_errors = False
    options.never_capture = True
    try:
        return re2.compile(pattern, options)
    except re2.error as error:
        reason = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error
        raise ValueError(f"RE2, which has no look-around or back-references, says {reason!r}") from None
