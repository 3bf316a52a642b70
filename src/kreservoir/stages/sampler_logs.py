"""Lets a log line or an error say which of a deployment's samplers it is about."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from kreservoir.core.errors import BadSettings

current_sampler = ContextVar("current_sampler", default="")


@contextmanager
def logging_about(sampler: str) -> Iterator[None]:
    """A plain sampler is alone in its process, so its lines get no name."""
    token = current_sampler.set(sampler if "/" in sampler else "")
    try:
        yield
    finally:
        current_sampler.reset(token)


class SamplerFaults:
    """Gathers what is wrong with the settings of a deployment's samplers, to report it all at once."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    @contextmanager
    def noting(self, sampler: str) -> Iterator[None]:
        try:
            with logging_about(sampler):
                yield
        except BadSettings as error:
            self.add(sampler, str(error))

    def add(self, sampler: str, message: str) -> None:
        self.messages.append(f"{sampler}: {message}" if "/" in sampler else message)

    def raise_if_any(self) -> None:
        if len(messages := list(dict.fromkeys(self.messages))) > 1:
            numbered = [f"({number}) {text}" for number, text in enumerate(messages, 1)]
            raise BadSettings(f"the settings have {len(messages)} faults:", numbered)
        if messages:
            raise BadSettings(messages[0])
