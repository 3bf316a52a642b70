"""Which of a file's messages a Protobuf payload is.

It should begin with a count and that many indexes, as zigzag varints, each among the messages within the
last. Producers differ. Python, Go and .NET count the entry types that protoc makes up for maps; Java counts
them only if the registered schema spells them out, as one made from a descriptor does. Some .NET releases
reverse the indexes, and older ones leave out the zigzag. Some JavaScript producers write no index at all,
and Apicurio's write the message's name.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from kreservoir.edges.schemas.frames import SchemaPayload

_MAX_INDEXES = 32


class MessageCandidates(NamedTuple):
    """Messages that are equally in keeping with one convention, the likeliest first."""

    names: tuple[str, ...]
    data: bytes
    usual: bool = False


class MessageIndex:
    def __init__(self, file: Any, *, counts_map_entries: bool) -> None:
        """`counts_map_entries` if every producer of this schema is known to."""
        self._file = file
        self._counts_map_entries = counts_map_entries
        self._named = lru_cache(256)(self._names_at)
        self._top = tuple(self._full([message.name]) for message in file.message_type)

    def choices(self, body: SchemaPayload) -> Iterator[MessageCandidates]:
        """From the specified reading to the rarest."""
        data = body.data
        if body.message and (named := self._called(body.message)):
            yield MessageCandidates(named, data)
            return
        if found := _indexes(data, zigzag=True):
            indexes, rest = found
            yield MessageCandidates(self._named(indexes), rest, usual=True)
            if len(indexes) > 1:
                yield MessageCandidates(self._named(indexes[::-1]), rest)
        # Apicurio's is a message of one string, with its length in front.
        if len(data) > 3 and data[1] == 0x0A and data[0] == data[2] + 2:
            yield MessageCandidates(
                self._called(data[3 : data[0] + 1].decode(errors="replace")), data[data[0] + 1 :]
            )
        if found := _indexes(data, zigzag=False):
            yield MessageCandidates(self._named(found[0]), found[1])
        yield MessageCandidates(self._top, data)

    def _called(self, name: str) -> tuple[str, ...]:
        """Apicurio's headers may hold a Java class's name."""
        simple = name.replace("$", ".").rpartition(".")[2]
        return tuple(each for each in self._top if each.rpartition(".")[2] == simple)

    def _names_at(self, indexes: tuple[int, ...]) -> tuple[str, ...]:
        counted, uncounted = (self._name_at(indexes, counting=it) for it in (True, False))
        if self._counts_map_entries and counted:
            return (counted,)
        return tuple(dict.fromkeys(filter(None, (uncounted, counted))))

    def _name_at(self, indexes: tuple[int, ...], *, counting: bool) -> str | None:
        names, messages = [], self._file.message_type
        for index in indexes:
            messages = [it for it in messages if counting or not it.options.map_entry]
            if index >= len(messages) or messages[index].options.map_entry:
                return None
            names.append(messages[index].name)
            messages = messages[index].nested_type
        return self._full(names)

    def _full(self, names: list[str]) -> str:
        return ".".join([self._file.package, *names]).lstrip(".")


def depends_on_map_entries(messages: Any) -> bool:
    """Whether a message anywhere stands beside a map's entry type."""
    kinds = {message.options.map_entry for message in messages}
    return len(kinds) > 1 or any(depends_on_map_entries(message.nested_type) for message in messages)


def _indexes(data: bytes, *, zigzag: bool) -> tuple[tuple[int, ...], bytes] | None:
    numbers: list[int] = []
    number = shift = 0
    for size, byte in enumerate(data[: 3 * _MAX_INDEXES], 1):
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte >= 0x80:
            continue
        if zigzag and number % 2:
            return None
        numbers.append(number >> zigzag)
        number = shift = 0
        if len(numbers) > numbers[0]:
            return tuple(numbers[1:]) or (0,), data[size:]
    return None
