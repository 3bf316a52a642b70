"""The chart's values.schema.json. Its settings come from the table of flags, so none can be missing.

Objects that the chart owns reject unknown keys. Those it only passes to Kubernetes stay open.
"""

import json
from typing import Any

from deploy.generate.chart import CHART
from kreservoir.edges.config.flags import Flag, flags_of

PATH = CHART / "values.schema.json"

Schema = dict[str, Any]

ELSEWHERE = {
    "bootstrap_server": "bootstrapServer",
    "topic": "topics",
    "name": "name",
    "kafka": "kafka.properties",
    "command_config": "kafka.propertiesFile",
    "schema_registry_auth": "schemaRegistryAuth",
    "state_dir": "store",
}
"""The flags that are not under `settings`, and the value that stands for each."""


def closed(**properties: Schema) -> Schema:
    return {"type": "object", "additionalProperties": False, "properties": properties}


def whole(minimum: int, maximum: int = 2**53) -> Schema:
    return {"type": "integer", "minimum": minimum, "maximum": maximum}


def text(pattern: str) -> Schema:
    return {"type": "string", "pattern": pattern}


def list_of(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def map_of(value: Schema) -> Schema:
    return {"type": "object", "additionalProperties": value}


TEXT = {"type": "string"}
SWITCH = {"type": "boolean"}
OPEN = {"type": "object"}
POSITIVE = {"type": "number", "exclusiveMinimum": 0}
LABELS = map_of(TEXT)
WORD = {"type": "string", "minLength": 1}
SECRET_KEY = closed(secretName=TEXT, key=WORD)
DURATION = r"0|([0-9.]+ ?(ms|s|m|h|d) ?)+"
PROPERTY_NAMES = {"propertyNames": text(r"^[a-z][a-z0-9._]*$")}
MONITOR = closed(enabled=SWITCH, labels=LABELS, interval=text("^[0-9]+[sm]$"))
PROBE = closed(
    initialDelaySeconds=whole(0), periodSeconds=whole(1), timeoutSeconds=whole(1), failureThreshold=whole(1)
)

BY_NAME = {
    "size": whole(1, 100_000),
    "shards": whole(1, 256),
    "top_keys": whole(0, 1000),
    # Helm would round a longer number, and so change the sample. Quote it.
    "seed": {"anyOf": [WORD, whole(0, 2**53 - 1)]},
    "start": {"enum": ["earliest", "latest"]},
    "log_level": {"enum": ["debug", "info", "warning", "error"]},
    "idle_timeout": text(f"^(never|{DURATION})$"),
    "listen": text(r":[1-9][0-9]{0,4}$"),
}
BY_METAVAR = {
    None: SWITCH,
    "DURATION": text(f"^({DURATION})$"),
    "SIZE": {"anyOf": [whole(1), text(r"^[0-9.]+ ?([kKMGT]i?)?B?$")]},
}


def camel_case(name: str) -> str:
    first, *rest = name.split("_")
    return first + "".join(word.title() for word in rest)


def setting(flag: Flag) -> Schema:
    one = BY_NAME.get(flag.name) or BY_METAVAR.get(flag.metavar, WORD)
    return {"description": f"{flag.label}: {flag.help}"} | (
        {"anyOf": [one, list_of(one)]} if flag.repeatable else one
    )


def render() -> str:
    flags = [flag for flag in flags_of("run").values() if flag.name not in ELSEWHERE]
    values = closed(
        bootstrapServer=TEXT,
        topics=list_of(WORD),
        name=text(r"^[A-Za-z0-9._-]*$"),
        settings=closed(**{camel_case(flag.name): setting(flag) for flag in flags}),
        kafka=closed(
            tls=closed(
                enabled=SWITCH,
                ca=SECRET_KEY,
                client=closed(secretName=TEXT, certificateKey=WORD, privateKeyKey=WORD),
            ),
            sasl=closed(
                mechanism={"enum": ["", "PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]},
                username=TEXT,
                secretName=TEXT,
                usernameKey=WORD,
                passwordKey=WORD,
            ),
            properties=map_of({"type": ["string", "number", "boolean"]}) | PROPERTY_NAMES,
            secretProperties=map_of(closed(secretName=WORD, key=WORD) | {"required": ["secretName", "key"]})
            | PROPERTY_NAMES,
            propertiesFile=SECRET_KEY,
        ),
        schemaRegistryAuth=SECRET_KEY,
        image=closed(
            repository=WORD,
            tag=TEXT,
            digest=text("^(sha256:[0-9a-f]{64})?$"),
            pullPolicy={"enum": ["Always", "IfNotPresent", "Never"]},
        ),
        imagePullSecrets=list_of(closed(name=WORD)),
        replicas=whole(0),
        resources=closed(requests=OPEN, limits=OPEN, claims=list_of(OPEN)),
        store=closed(size=text("^[0-9.]+[MGT]i?$"), storageClassName=TEXT),
        podSecurityContext=OPEN,
        securityContext=OPEN,
        probes=closed(startup=PROBE, liveness=PROBE, readiness=PROBE),
        terminationGracePeriodSeconds=whole(1),
        minReadySeconds=whole(0),
        progressDeadlineSeconds=whole(1),
        disruptionBudget=closed(enabled=SWITCH, maxUnavailable={"anyOf": [whole(1), text("^[1-9][0-9]*%$")]}),
        serviceAccount=closed(create=SWITCH, name=TEXT, annotations=LABELS),
        podMonitor=MONITOR,
        serviceMonitor=MONITOR,
        alerts=closed(
            enabled=SWITCH,
            labels=LABELS,
            job=TEXT,
            ruleLabels=LABELS,
            runbookUrl=WORD,
            disabled=list_of(WORD),
            thresholds=closed(
                lagSeconds=POSITIVE,
                publishDelaySeconds=POSITIVE,
                watermarkDelaySeconds=POSITIVE,
                skippedRatio=POSITIVE,
                abortsIn15m=POSITIVE,
                rebalancesIn30m=POSITIVE,
                runawayReservoirs=POSITIVE,
                memoryRatio=POSITIVE,
                storeRatio=POSITIVE,
            ),
        ),
        dashboard=closed(enabled=SWITCH, namespace=TEXT, labels=LABELS, annotations=LABELS),
        keda=closed(
            enabled=SWITCH,
            # At zero replicas, nothing would publish or close windows.
            minReplicas=whole(1),
            maxReplicas=whole(1),
            lagThreshold=whole(1),
            scaleUpAfterSeconds=whole(0, 3600),
            scaleDownAfterSeconds=whole(0, 3600),
            metadata=LABELS,
            authenticationName=TEXT,
        ),
        fullnameOverride=TEXT,
        labels=LABELS,
        podLabels=LABELS,
        podAnnotations=LABELS,
        env=list_of(OPEN),
        envFrom=list_of(OPEN),
        volumes=list_of(OPEN),
        volumeMounts=list_of(OPEN),
        priorityClassName=TEXT,
        nodeSelector=LABELS,
        tolerations=list_of(OPEN),
        affinity=OPEN,
        topologySpreadConstraints=list_of(OPEN),
        # A parent chart sets these two.
        **{"global": OPEN, "enabled": SWITCH},
    )
    header = {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "$comment": "Generated by `make generate` from deploy/generate/values_schema.py.",
    }
    return json.dumps(header | values, indent=2) + "\n"
