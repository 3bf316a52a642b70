"""How to reach a cluster, and the client configuration that follows from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

Role = Literal["admin", "consumer", "producer"]


@dataclass(frozen=True, slots=True)
class Connection:
    bootstrap: str
    properties: Mapping[str, str] = field(default_factory=dict, repr=False)
    """The user's librdkafka properties."""

    def config(self, role: Role, defaults: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """A client's configuration: our `defaults`, under those of the user's properties that apply to it."""
        return {**(defaults or {}), **self.properties, "bootstrap.servers": self.bootstrap}
