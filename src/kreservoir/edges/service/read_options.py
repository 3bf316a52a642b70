"""The options that say how input records are decoded, for every command that reads the input."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from kreservoir.core.errors import TryAgain
from kreservoir.core.sampler import Definition
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.reading.batch_reader import BatchReader

if TYPE_CHECKING:
    from kreservoir.edges.schemas.decoder import SharedClients


@dataclass(frozen=True, slots=True)
class ReadOptions:
    max_record_bytes: int
    registry: Mapping[str, str] | None = field(default=None, repr=False)
    """The configuration of confluent-kafka's `SchemaRegistryClient`."""
    hash_secret: str | None = field(default=None, repr=False)

    def batch_reader(self, definition: Definition) -> BatchReader:
        decoder = None
        if self.registry:
            from kreservoir.edges.schemas.decoder import RegistryDecoder

            decoder = RegistryDecoder(self.registry)
            with suppress(TryAgain):  # An outage is waited out, but a refused login is reported at once.
                decoder.ping()
        return BatchReader(definition, self.max_record_bytes, decoder, self.hash_secret)

    def batch_reader_in_replica(self, plan: SamplerPlan, clients: "SharedClients") -> BatchReader:
        """In a deployment, any trouble with a registry pauses only the samplers that need it, later on."""
        if not plan.names.within_deployment:
            return self.batch_reader(plan.definition)
        decoder = None
        if self.registry:
            from kreservoir.edges.schemas.decoder import RegistryDecoder

            decoder = RegistryDecoder(self.registry, shared_clients=clients)
        return BatchReader(
            plan.definition, self.max_record_bytes, decoder, self.hash_secret, samplers=plan.process.samplers
        )
