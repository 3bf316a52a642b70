"""Fields inside a string that is not simply JSON, such as the log message `body: {"password":"x"}`.

A JSON document in such a string is walked like any other. In the text around the documents, a name that is
followed by a value is only a *mention*: nothing says what the name is nested in, or where its value ends.

    a mention                  is found in
    "password":  'password':   JSON that is cut off, malformed or escaped again; Python's maps
    password=    password>     a query string, logfmt, Java's toString; XML
    password:                  JavaScript's and Go's objects. Prose has this too, so it needs a { before it

The work is linear in the length of the string. A function raises `OverBudgetError` if its `Budget` runs out.
"""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import NamedTuple
from urllib.parse import unquote_plus

from kreservoir.core.fields import document
from kreservoir.core.fields.budget import Budget
from kreservoir.core.fields.notation import Wildcard
from kreservoir.core.privacy.paths import Path, Paths, advance_by_name
from kreservoir.core.privacy.selector import fold_case

_QUOTE = r"""(?:[\\"']|%2[27]|&quot;)"""
AFTER_MENTIONED_NAME = (
    r"(?:(?:[.\[\]]|%5[bd])(?:[\w.\[\]]|%5[bd]){0,64}+)?+"  # The name may be the start of a flattened one.
    rf"(?:(?P<quoted>{_QUOTE}{{1,16}}+\s{{0,16}}+(?:[:=]|%3a))"
    r"|(?P<assigned>\s{0,16}+(?:=>?|%3d)|>)"
    r"|\s{0,16}+:)"
)
_BEFORE_NAME = r"(?:(?<!\w)|(?<=%[0-9a-f]{2})|(?<=\\[nrt]))"

_PUNCTUATION = re.compile(r"""["'=>%{\[&]""")
_BEGINS_LIKE_JSON = re.compile(r'[\s\ufeff]*[{\["]')
_OPENING = re.compile(r'(?:\[\s{0,64}+){0,8}+\{\s*+"')
_LABEL = re.compile(r"""(?:(?<![\w.])(?P<word>[\w.]++)\s*+[:=]|(?P<member>["']:))\s*+\Z""")
_MAX_LABEL_CHARS = 100
_UNICODE_ESCAPE = re.compile(r"\\{1,16}+u([0-9a-fA-F]{4})")
_CONTAINER = re.compile(r"(?!\[redacted\])[\[{(]")
_END_OF_VALUE = re.compile(r"""[\s,;&#<)\]}"'\\]|\.(?!\w)|\Z""")
_MAX_VALUE_ENDS = 8


class Document(NamedTuple):
    """`string[start:stop]` is strict JSON."""

    start: int
    stop: int
    label: str
    """The name that comes just before it, such as `user` in `user={…}`, or the empty text."""

    def paths(self, paths: Paths, *, exactly: bool = False) -> Paths:
        """A path may lead through the label, or leave it out."""
        return paths | advance_by_name(paths, self.label, exactly=exactly) if self.label else paths


def may_hold_fields(string: str, paths: Paths) -> bool:
    """This is False for most strings, which then have no document and no mention."""
    if not _PUNCTUATION.search(string):
        return False
    if "{" in string or "\\u" in string:
        return True
    return any(map(fold_case(string).__contains__, _parts_of_mentions(paths)))


def begins_like_json(string: str) -> bool:
    return _BEGINS_LIKE_JSON.match(string) is not None


def documents(string: str, budget: Budget) -> list[Document]:
    """Return the JSON objects, and the arrays of them. What is nested in broken JSON does not count."""
    found, position = [], 0
    while opening := _OPENING.search(string, position):
        start = opening.start()
        stop = document.end_of_container(string, start)
        budget.spend(4, (stop or len(string)) - start)
        if stop is None:
            break
        label = _LABEL.search(string, max(position, start - _MAX_LABEL_CHARS), start)
        is_nested = label and label["member"]
        if not is_nested and document.is_json(string[start:stop].encode(errors="surrogatepass")):
            found.append(Document(start, stop, fold_case(label["word"]) if label else ""))
        position = stop
    return found


def is_mentioned(string: str, found: Sequence[Document], paths: Paths, budget: Budget) -> bool:
    """Return whether the text around the documents may have a field at one of the paths."""
    folded = fold_case(_around(string, found, budget))
    return any(_mentions(folded, paths, budget, begins_like_json(string)))


def mentioned_values(
    string: str, found: Sequence[Document], paths: Paths, budget: Budget
) -> Iterator[str | None]:
    """Yield every value that a mention may have, and None for a mention whose value may be anything.

    `name=` is common in logs. An erasure rule that took it for any value would erase everybody's records.
    """
    text, is_broken_json = _around(string, found, budget), begins_like_json(string)
    mentions = list(_mentions(folded := fold_case(text), paths, budget, is_broken_json))
    if mentions and len(folded) != len(text):  # Folding a letter such as ß has moved the positions.
        count, mentions = (
            len(mentions),
            list(_mentions(folded := text.lower(), paths, budget, is_broken_json)),
        )
        if len(mentions) != count or len(folded) != len(text):
            yield None
            return
    for mention, following in zip(mentions, [*mentions[1:], None], strict=False):
        tail = text[mention.end() : following.start() if following else None].lstrip(" \t\\\"'")
        if not mention["assigned"] or _CONTAINER.match(tail):
            yield None
            return
        budget.spend(tail.count("%"))
        for spelling in {tail, unquote_plus(tail)}:
            for end in islice(_END_OF_VALUE.finditer(spelling), _MAX_VALUE_ENDS):
                budget.spend(2, end.start())
                yield spelling[: end.start()]


def has_name(text: str, paths: Paths, budget: Budget) -> bool:
    """Return whether the last name of a path occurs anywhere in the text, even as part of a word."""
    folded = fold_case(_unescape(text, budget))
    return any(name in folded for name in last_names(paths))


@lru_cache(maxsize=256)
def last_names(paths: Paths) -> list[str]:
    return [name for path in paths for name in [step for step in path if isinstance(step, str)][-1:]]


def _around(string: str, found: Sequence[Document], budget: Budget) -> str:
    """Return the text around the documents, with a NUL in the place of each."""
    starts, stops = [0, *(it.stop for it in found)], [*(it.start for it in found), len(string)]
    pieces = [string[start:stop] for start, stop in zip(starts, stops, strict=True)]
    return _unescape("\0".join(pieces), budget)


def _unescape(text: str, budget: Budget) -> str:
    if "\\u" not in text:
        return text
    budget.spend(text.count("\\u") // 4)
    return _UNICODE_ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), text)


def _mentions(folded: str, paths: Paths, budget: Budget, is_broken_json: bool) -> Iterator[re.Match[str]]:
    if occurrences := sum(map(folded.count, _parts_of_mentions(paths))):
        budget.spend(occurrences, len(folded))
        prose_ends = 0 if is_broken_json else len(folded.partition("{")[0])
        for mention in _mention_pattern(paths, is_broken_json).finditer(folded):
            if mention.lastgroup or mention.start() >= prose_ends:
                yield mention


@lru_cache(maxsize=256)
def _parts_of_mentions(paths: Paths) -> set[str]:
    """Return texts of which every mention contains one."""
    return {*last_names(paths), *(":=>%.[]" if any(map(_takes_any_name, paths)) else "")}


@lru_cache(maxsize=256)
def _mention_pattern(paths: Paths, is_broken_json: bool) -> re.Pattern[str]:
    patterns = {r"\w"} if any(map(_takes_any_name, paths)) else set()
    for path in paths:
        names = [re.escape(step) for step in path if isinstance(step, str)]
        if names:  # In text that begins like JSON, the end of a longer name counts too.
            patterns.add(names[-1] if is_broken_json else _BEFORE_NAME + names[-1])
        if len(names) > 1:
            patterns.add(f"{names[-2]}__?{names[-1]}")
    return re.compile(f"(?:{'|'.join(sorted(patterns))})(?a:{AFTER_MENTIONED_NAME})")


def _takes_any_name(path: Path) -> bool:
    return Wildcard.NAME in path and not any(isinstance(step, str) for step in path)
