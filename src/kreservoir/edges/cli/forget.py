"""`kreservoir forget`: record an order in the positions topic, and wait until the replicas have obeyed it."""

import logging
import time
from contextlib import closing
from typing import NamedTuple

from kreservoir.core.errors import BadSettings, Failure
from kreservoir.core.formats.framing import VERSION
from kreservoir.core.privacy.erasure import ErasureRule
from kreservoir.core.privacy.hashing import SECRET_VARIABLE, require_secret
from kreservoir.core.privacy.redactor import Redactor
from kreservoir.core.sampler import Names
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin import groups
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import connect
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import catch_up
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.writer import write_without_transaction
from kreservoir.edges.service.samplers import require_sampler
from kreservoir.edges.subscriber.subscriber import parse_key_argument
from kreservoir.edges.text.destination import text_format
from kreservoir.edges.text.output import print_rows
from kreservoir.edges.text.terminal import confirm
from kreservoir.stages.positions import Positions
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)

_ABSENCE_S = 10.0
"""How long there may be no replica, as while one starts, before the order is left to the next."""
_PATIENCE_S = 3600.0


class _Listed(NamedTuple):
    id: str
    source: str
    keyed: bool
    carried_out: bool


def main(settings: Settings) -> int:
    asked = settings.key is not None, settings.condition is not None, settings.list, bool(settings.lift)
    if sum(asked) != 1:
        raise BadSettings(
            "`forget` takes one of SOURCE=VALUE, --key, --list and --lift; see `kreservoir forget --help`"
        )
    names, connection, format = settings.names, settings.connection, text_format(settings.format)
    cluster = KafkaCluster(connect(connection))
    with closing(KafkaReader(connection, names.scan_group)) as reader:
        positions = require_sampler(names, cluster, reader)
        if settings.list:
            print_rows(_Listed._fields, _standing(positions), format)
            return 0
        if positions.sampler.format_version < VERSION:
            raise Failure(
                f"the replicas of {names.sampler!r} are of a release that cannot forget, so nothing was "
                "recorded. Upgrade them first."
            )
        cancelled = bool(settings.lift)
        rule = _to_lift(settings.lift, positions) if settings.lift else _to_place(settings, positions)
        known = positions.policy.entries.get(rule.id)
        if known is None or known.cancelled != cancelled:
            if not settings.yes:
                confirm(_question(rule, names, cancelled=cancelled))
            write_without_transaction(
                connection, [positions.policy_log.write_rule(rule, cancelled=cancelled)]
            )
            catch_up(positions, cluster)
        _wait(rule, names, positions, cluster)
    log.info("the order %s %s", rule.id, "is lifted" if cancelled else "has been carried out, and stands")
    if not cancelled:
        print_rows(_Listed._fields, [each for each in _standing(positions) if each.id == rule.id], format)
    return 0


def _standing(positions: Positions) -> list[_Listed]:
    done = positions.offsets.applied_revision()
    return [
        _Listed(rule.id, rule.source or "--key", rule.keyed, revision <= done)
        for rule, revision, cancelled in positions.policy.entries.values()
        if not cancelled
    ]


def _to_lift(rule_id: str, positions: Positions) -> ErasureRule:
    if rule_id not in positions.policy.entries:
        raise BadSettings(
            "--lift names no order of this sampler. Give an id that `kreservoir forget --list` shows."
        )
    return positions.policy.entries[rule_id].rule


def _to_place(settings: Settings, positions: Positions) -> ErasureRule:
    """It is keyed only by a secret that the replicas have, since they must be able to obey it."""
    policy, secret = positions.policy, settings.hash_secret
    if positions.sampler.secret_fingerprint:
        require_secret(secret, positions.sampler.secret_fingerprint, "an order to this sampler")
    elif secret:
        log.warning("the replicas have no %s, so the order is salted but not keyed", SECRET_VARIABLE)
    redactor = Redactor(
        policy.definition, secret if positions.sampler.secret_fingerprint else None, salt=policy.salt
    )
    if settings.condition is None:
        return redactor.rule_for_keys(parse_key_argument(settings.key) or ())
    rule = redactor.rule_for_value(settings.condition)
    if redactor.is_masked_away(settings.condition):
        log.warning("stored records no longer show %s, so only those to come can be matched", rule.source)
    if rule.source in policy.definition.key_by:
        log.warning(
            "%s is also the reservoirs' key, which snapshots go on showing. Use --key for that", rule.source
        )
    return rule


def _question(rule: ErasureRule, names: Names, *, cancelled: bool) -> str:
    if cancelled:
        return f"Let {names.sampler} sample what the order {rule.id} has kept out?"
    what = f"every record with that {rule.source}" if rule.source else "that key's samples and counts"
    return f"Erase {what} from {names.sampler}, for good?"


def _wait(rule: ErasureRule, names: Names, positions: Positions, cluster: KafkaCluster) -> None:
    revision = positions.policy.entries[rule.id].revision
    began = seen_at = time.monotonic()
    looking, telling = IntervalTimer(1.0), IntervalTimer(30.0, began)
    while positions.offsets.applied_revision() < revision:
        positions.follow(0.1)
        now = time.monotonic()
        if looking.restart_if_due(now) and with_retries(lambda: groups.count_replicas(names, cluster)):
            seen_at = now
        if now - seen_at > _ABSENCE_S:
            raise Failure(
                f"the order {rule.id} is recorded, but no replica is running to carry it out. "
                "The next one that starts does so before it publishes."
            )
        if now - began > _PATIENCE_S:
            raise Failure(
                f"the order {rule.id} is recorded, but the replicas have not carried it out in an hour. "
                "Look at their logs; `kreservoir forget --list` says when they have."
            )
        if telling.restart_if_due(now):
            log.info("the order %s is recorded; waiting for the replicas to carry it out", rule.id)
