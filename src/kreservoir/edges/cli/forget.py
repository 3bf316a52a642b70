"""`kreservoir forget`: record an order in the positions topic, and wait until the replicas have obeyed it."""

import logging
import time
from contextlib import closing
from typing import NamedTuple

from kreservoir.core.errors import BadSettings, Failure
from kreservoir.core.formats.framing import VERSION
from kreservoir.core.privacy.censor import Censor
from kreservoir.core.privacy.hashing import SECRET, require_secret
from kreservoir.core.privacy.orders import Order
from kreservoir.core.sampler.names import Names
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin import groups
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import connect
from kreservoir.edges.kafka.producing.writer import write_plainly
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.retry import patiently
from kreservoir.edges.service.samplers import catch_up, find_sampler, unknown_sampler
from kreservoir.edges.subscriber.subscriber import keys_spelled
from kreservoir.edges.text.confirmation import confirm
from kreservoir.edges.text.destination import text_format
from kreservoir.edges.text.listing import print_rows
from kreservoir.stages.pace import Pace
from kreservoir.stages.positions import Positions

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
        positions = find_sampler(names, cluster, reader)
        if positions is None or positions.manifest is None:
            raise unknown_sampler(names.sampler, cluster)
        if settings.list:
            print_rows(_Listed._fields, _standing(positions), format)
            return 0
        if positions.version < VERSION:
            raise Failure(
                f"the replicas of {names.sampler!r} are of a release that cannot forget, so nothing was "
                "recorded. Upgrade them first."
            )
        lifted = bool(settings.lift)
        order = _to_lift(settings.lift, positions) if settings.lift else _to_place(settings, positions)
        known = positions.policy.entries.get(order.id)
        if known is None or known.lifted != lifted:
            if not settings.yes:
                confirm(_question(order, names, lifted=lifted))
            patiently(lambda: write_plainly(connection, [positions.write_order(order, lifted=lifted)]))
            catch_up(positions, cluster)
        _wait(order, names, positions, cluster)
    log.info("the order %s %s", order.id, "is lifted" if lifted else "has been carried out, and stands")
    if not lifted:
        print_rows(_Listed._fields, [each for each in _standing(positions) if each.id == order.id], format)
    return 0


def _standing(positions: Positions) -> list[_Listed]:
    done = positions.carried_out()
    return [
        _Listed(order.id, order.source or "--key", order.keyed, revision <= done)
        for order, revision, lifted in positions.policy.entries.values()
        if not lifted
    ]


def _to_lift(order_id: str, positions: Positions) -> Order:
    if order_id not in positions.policy.entries:
        raise BadSettings(
            "--lift names no order of this sampler. Give an id that `kreservoir forget --list` shows."
        )
    return positions.policy.entries[order_id].order


def _to_place(settings: Settings, positions: Positions) -> Order:
    """It is keyed only by a secret that the replicas have, since they must be able to obey it."""
    policy, secret = positions.policy, settings.hash_secret
    if positions.fingerprint:
        require_secret(secret, positions.fingerprint, "an order to this sampler")
    elif secret:
        log.warning("the replicas have no %s, so the order is salted but not keyed", SECRET)
    censor = Censor(policy.definition, secret if positions.fingerprint else None, salt=policy.salt)
    if settings.condition is None:
        return censor.key_order(keys_spelled(settings.key) or ())
    order = censor.record_order(settings.condition)
    if censor.cannot_find(settings.condition):
        log.warning("stored records no longer show %s, so only those to come can be matched", order.source)
    if order.source in policy.definition.key_by:
        log.warning(
            "%s is also the reservoirs' key, which snapshots go on showing. Use --key for that", order.source
        )
    return order


def _question(order: Order, names: Names, *, lifted: bool) -> str:
    if lifted:
        return f"Let {names.sampler} sample what the order {order.id} has kept out?"
    what = f"every record with that {order.source}" if order.source else "that key's samples and counts"
    return f"Erase {what} from {names.sampler}, for good?"


def _wait(order: Order, names: Names, positions: Positions, cluster: KafkaCluster) -> None:
    revision = positions.policy.entries[order.id].revision
    began = seen_at = time.monotonic()
    looking, telling = Pace(1.0), Pace(30.0, began)
    while positions.carried_out() < revision:
        positions.follow(0.1)
        now = time.monotonic()
        if looking.take(now) and patiently(lambda: groups.replicas(names, cluster)):
            seen_at = now
        if now - seen_at > _ABSENCE_S:
            raise Failure(
                f"the order {order.id} is recorded, but no replica is running to carry it out. "
                "The next one that starts does so before it publishes."
            )
        if now - began > _PATIENCE_S:
            raise Failure(
                f"the order {order.id} is recorded, but the replicas have not carried it out in an hour. "
                "Look at their logs; `kreservoir forget --list` says when they have."
            )
        if telling.take(now):
            log.info("the order %s is recorded; waiting for the replicas to carry it out", order.id)
