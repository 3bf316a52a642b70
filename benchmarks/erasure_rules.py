"""Creates a sampler that already has erasure rules. Using `forget` would start a process for each rule."""

import shlex

from kreservoir.core.privacy.redactor import Redactor
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.writer import write_without_transaction
from kreservoir.edges.service import provisioning, registration, samplers
from kreservoir.stages.positions import PositionsTopic
from tests.support.settings import load


def create_with_rules(flags: list[str], count: int) -> None:
    """Create the sampler with `count` erasure rules.

    Half of the rules name users that occur in the traffic. The others name keys that do not occur, so the
    snapshots still count every record.
    """
    settings = load(shlex.join(["run", *flags]))
    connection, plan = settings.connection, settings.plan
    cluster = KafkaCluster(connection)
    found = provisioning.provision(cluster, plan, settings.topic_options, {}).found
    wanted = registration.WantedSampler(plan, settings.read_options.batch_reader(plan.definition))
    with cluster.open_reader(plan.names.scan_group) as reader:
        topic, inputs = PositionsTopic(plan.names, reader), samplers.find_inputs(plan, cluster)
        registration.Registration(cluster, [wanted], "benchmark").propose_manifests(topic, [inputs], found)
    positions = topic.sampler(plan.names.sampler)
    redactor = Redactor(plan.definition, salt=positions.policy.salt)
    rules = (
        redactor.rule_for_keys([b"gone-%d" % n])
        if n % 2
        else redactor.rule_for_value(f"value:user=user-{n:06d}")
        for n in range(count)
    )
    write_without_transaction(connection, [positions.policy_log.write_rule(rule) for rule in rules])
