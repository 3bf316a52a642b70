"""Says which input an earlier release read differently, since a sampler keeps what that release counted."""

from kreservoir.core.sampler import Definition

FORMAT_1_READINGS = (
    "This sampler was created with stored format 1, whose release misread some input: values that are "
    "nearly JSON, logfmt lines, some date formats and some schema registry payloads. Any such records "
    "that it sampled stay as they are, often under the key null, and `verify` finds a difference until "
    "`kreservoir reset`. See docs/upgrading.md."
)


def explain_difference(created_with: int, definition: Definition) -> str:
    """Say why a sampler that was created with this stored format may differ from a recount, if it may."""
    sentences = [FORMAT_1_READINGS] if created_with == 1 else []
    if created_with < 3 and (causes := _corrected_in_format_3(definition)):
        sentences.append(
            f"The cause may be that the release which created this sampler {'; that it '.join(causes)}. "
            "Records from before the upgrade stay as they were counted and stored, until `kreservoir reset`. "
            'See "From format 2" in docs/upgrading.md.'
        )
    return " ".join(sentences)


def _corrected_in_format_3(definition: Definition) -> list[str]:
    sources = (*definition.key_by, *definition.where, definition.time_by or "", definition.weight_by or "")
    causes = []
    if definition.schema_registry or any(":payload" in source for source in sources):
        causes.append("did not decode all the dates, times and decimals of Kafka Connect and Debezium")
    if definition.schema_registry:
        causes.append(
            "took records as unreadable, often with the key null, when it could not get their schema"
        )
    if definition.time_by or definition.where:
        causes.append("read fewer kinds of time, and never compared an ISO 8601 timestamp with an epoch time")
    if definition.has_masks:
        causes.append("masked some text that is now shown, such as a decimal that looked like a card number")
    return causes
