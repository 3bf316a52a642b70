"""`kreservoir forget`: write an erasure rule to the positions topic, and wait until it is applied."""

import logging
from typing import NamedTuple

from kreservoir.core.errors import BadSettings, Failure
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.compound_key import key_parts
from kreservoir.core.formats.framing import VERSION
from kreservoir.core.privacy.erasure import ErasureRule
from kreservoir.core.privacy.hashing import SECRET_VARIABLE, require_secret
from kreservoir.core.privacy.redactor import Redactor
from kreservoir.core.privacy.selector import Selector, is_covered
from kreservoir.core.sampler import Names
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.read_to_end import catch_up
from kreservoir.edges.kafka.writer import write_without_transaction
from kreservoir.edges.service.samplers import require_sampler
from kreservoir.edges.service.waiting import wait_for_replicas
from kreservoir.edges.subscriber.subscriber import parse_key_argument
from kreservoir.edges.text.destination import text_format
from kreservoir.edges.text.output import print_rows
from kreservoir.edges.text.terminal import confirm
from kreservoir.stages.positions import Positions

log = logging.getLogger(__name__)


class _RuleRow(NamedTuple):
    id: str
    source: str
    keyed: bool
    carried_out: bool


def main(settings: Settings) -> int:
    actions = settings.key is not None, settings.condition is not None, settings.list, bool(settings.lift)
    if sum(actions) != 1:
        raise BadSettings(
            "`forget` takes one of SOURCE=VALUE, --key, --list and --lift; see `kreservoir forget --help`"
        )
    names, connection, format = settings.names, settings.connection, text_format(settings.format)
    cluster = KafkaCluster(connection)
    with cluster.open_reader(names.scan_group) as reader:
        positions = require_sampler(names, cluster, reader)
        if settings.list:
            print_rows(_RuleRow._fields, _active_rules(positions), format)
            return 0
        if positions.sampler.format_version == 1:
            raise Failure(
                f"the replicas of {names.sampler!r} are of a release that cannot forget, so nothing was "
                "recorded. Upgrade them first."
            )
        cancelled = bool(settings.lift)
        rule = _rule_to_cancel(settings.lift, positions) if settings.lift else _new_rule(settings, positions)
        known = positions.policy.entries.get(rule.id)
        if known is None or known.cancelled != cancelled:
            if not settings.yes:
                confirm(_question(rule, names, cancelled=cancelled))
            write = positions.policy_log.write_rule(rule, cancelled=cancelled)
            write_without_transaction(connection, [write])
            catch_up(positions.topic, cluster)
        _wait_until_applied(rule, positions, cluster)
    log.info("the erasure rule %s is %s", rule.id, "cancelled" if cancelled else "applied, and stays active")
    if not cancelled:
        log.info("this does not prove that the rule matched anything, so confirm it with `kreservoir show`")
        print_rows(_RuleRow._fields, [row for row in _active_rules(positions) if row.id == rule.id], format)
    return 0


def _active_rules(positions: Positions) -> list[_RuleRow]:
    applied = positions.applied_revision
    return [
        _RuleRow(rule.id, rule.source or "--key", rule.keyed, revision <= applied)
        for rule, revision, cancelled in positions.policy.entries.values()
        if not cancelled
    ]


def _rule_to_cancel(rule_id: str, positions: Positions) -> ErasureRule:
    if rule_id not in positions.policy.entries:
        raise BadSettings("--lift names no erasure rule. Give an id that `kreservoir forget --list` shows.")
    return positions.policy.entries[rule_id].rule


def _new_rule(settings: Settings, positions: Positions) -> ErasureRule:
    """The rule is hashed with the secret only if the replicas have it too, since they must apply the rule."""
    policy, secret = positions.policy, settings.hash_secret
    if fingerprint := positions.sampler.secret_fingerprint:
        require_secret(secret, fingerprint, "an erasure rule for this sampler")
    elif secret:
        log.warning("the replicas have no %s, so the rule's hash is salted but not keyed", SECRET_VARIABLE)
    redactor = Redactor(policy.definition, secret if fingerprint else None, salt=policy.salt)
    if settings.condition is None:
        keys, key_by = parse_key_argument(settings.key) or frozenset(), policy.definition.key_by
        if len(key_by) > 1 and not any(len(key_parts(key)) == len(key_by) for key in keys):
            log.warning(
                "this rule may match nothing, because each key is a JSON array of %s. Give a key whole, as "
                "`kreservoir show` prints it.",
                " and ".join(key_by),
            )
        return redactor.rule_for_keys(keys)
    rule = redactor.rule_for_value(settings.condition)
    if redactor.is_masked_away(settings.condition):
        log.warning("stored records no longer show %s, so only new records can be matched", rule.source)
    for text in policy.definition.key_by:
        place = Selector.of(Source.parse(text))
        if rule.source and not text.startswith("match:") and is_covered(place, [rule.source], flattened=True):
            log.warning(
                "%s is also the reservoirs' key, which snapshots go on showing. Use --key for that", text
            )
    if positions.sampler.format_version < VERSION:
        log.warning(
            "the replicas are of an earlier release, which does not look in flattened names or in JSON after "
            "a prefix. The rule reaches those places when you upgrade them."
        )
    return rule


def _question(rule: ErasureRule, names: Names, *, cancelled: bool) -> str:
    if cancelled:
        return f"Let {names.sampler} sample what the erasure rule {rule.id} has kept out?"
    what = f"every record with that {rule.source}" if rule.source else "that key's samples and counts"
    return f"Permanently erase {what} from the sampler {names.sampler}?"


def _wait_until_applied(rule: ErasureRule, positions: Positions, cluster: KafkaCluster) -> None:
    revision, recorded = positions.policy.entries[rule.id].revision, f"the erasure rule {rule.id} is recorded"

    def reminder() -> str:
        reason = positions.pause_reason
        return (
            f"{recorded}; waiting for the replicas to apply it"
            + f". The sampler is paused: {reason}" * bool(reason)
        )

    outcome = wait_for_replicas(
        positions.topic, cluster, lambda: positions.applied_revision >= revision, reminder
    )
    if outcome == "no replica":
        raise Failure(
            f"{recorded}, but no replica is running to apply it. The next one that starts does so before it "
            "publishes."
        )
    if outcome != "done":
        raise Failure(
            f"{recorded}, but the replicas have not applied it in an hour. Look at their logs; "
            "`kreservoir forget --list` says when they have."
        )
