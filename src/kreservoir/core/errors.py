"""The errors that kreservoir raises, divided by how the caller should respond.

A message is shown to the user as it stands, so it names the cause and the remedy, and never holds a
payload or a secret.
"""

from collections.abc import Sequence


class KreservoirError(Exception):
    """The base of every error that kreservoir raises on purpose."""

    def __init__(self, summary: str, details: Sequence[str] = ()) -> None:
        """A terminal shows each of the `details` on a line of its own."""
        super().__init__(" ".join([summary, *details]))
        self.summary, self.details = summary, details


class BadSettings(KreservoirError):
    """The command cannot work with the settings that it was given. The exit status is 2."""


class Failure(KreservoirError):
    """Something outside the process needs a person's attention. The exit status is 1."""


class CorruptState(Failure):
    """The sampler's own topics contradict themselves, so going on would publish wrong counts."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"{cause}. The counts can no longer be trusted: "
            "run `kreservoir reset` to start this sampler again, or use a new --name."
        )


class TopicFailure(Failure):
    """One topic cannot be used until someone acts. If it is an input, a replica goes on with the others."""

    def __init__(self, topic: str, message: str) -> None:
        super().__init__(message)
        self.topic = topic


class CorruptStore(KreservoirError):
    """The local store cannot be read. It is only a copy of the state topic, so the caller rebuilds it."""

    def __init__(self, shard: int, cause: str) -> None:
        super().__init__(f"the local store of shard {shard} {cause}")
        self.shard = shard


class TryAgain(KreservoirError):
    """A broker or the schema registry did not answer. Nothing has changed."""


class Aborted(KreservoirError):
    """A transaction did not commit, or may not have. The caller must reload its state from Kafka."""
