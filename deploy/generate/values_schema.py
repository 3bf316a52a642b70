"""The chart's values.schema.json. Its settings come from the table of flags, so none can be missing.

Objects that the chart owns reject unknown keys. Those it only passes to Kubernetes stay open.
"""

import json
from typing import Any

from deploy.generate.chart import CHART
from kreservoir.edges.config.deployment import MASKS
from kreservoir.edges.config.flag import Flag
from kreservoir.edges.config.flag_types import WORD, integers, matching
from kreservoir.edges.config.flags import SAMPLER_SETTINGS, flags_of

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
    "hash_secret": "hashSecret",
    "web_token": "serve.token",
}
"""The flags that are not under `settings`, and the value that stands for each."""


def closed(**properties: Schema) -> Schema:
    return {"type": "object", "additionalProperties": False, "properties": properties}


def list_of(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def map_of(value: Schema) -> Schema:
    return {"type": "object", "additionalProperties": value}


TEXT = {"type": "string"}
SWITCH = {"type": "boolean"}
OPEN = {"type": "object"}
POSITIVE = {"type": "number", "exclusiveMinimum": 0}
LABELS = map_of(TEXT)
SECRET_KEY = closed(secretName=TEXT, key=WORD)
PROPERTY_NAMES = {"propertyNames": matching(r"^[a-z][a-z0-9._]*$")}
MONITOR = closed(enabled=SWITCH, labels=LABELS, interval=matching("^[0-9]+[sm]$"))
RESOURCES = closed(requests=OPEN, limits=OPEN, claims=list_of(OPEN))
PROBE = closed(
    initialDelaySeconds=integers(0),
    periodSeconds=integers(1),
    timeoutSeconds=integers(1),
    failureThreshold=integers(1),
)


def camel_case(name: str) -> str:
    first, *rest = name.split("_")
    return first + "".join(word.title() for word in rest)


def setting(flag: Flag) -> Schema:
    one = flag.kind.schema
    return {"description": f"{flag.label}: {flag.help}"} | (
        {"anyOf": [one, list_of(one)]} if flag.kind.repeatable else one
    )


def settings(command: str, *without: str) -> Schema:
    flags = [flag for flag in flags_of(command).values() if flag.name not in (*ELSEWHERE, *without)]
    if secrets := [flag.label for flag in flags if flag.secret]:
        raise ValueError(f"{secrets} would land in a ConfigMap; give each a value that names a Secret")
    return closed(**{camel_case(flag.name): setting(flag) for flag in flags})


def or_null(schema: Schema) -> Schema:
    """`--set NAME=null` removes a value, but Helm may leave the null for the chart to drop."""
    return {"if": {"type": "null"}, "else": schema}


def sampler_setting(flag: Flag) -> Schema:
    if flag.secret:
        return {"description": f"Only false, which undoes {ELSEWHERE[flag.name]}.", "enum": [False, None]}
    if flag.name in MASKS:
        return or_null(setting(flag))
    return {"if": {"enum": [False, None]}, "else": setting(flag)}


def samplers() -> Schema:
    own = {
        camel_case(name): sampler_setting(flag) for name, flag in SAMPLER_SETTINGS.items() if name != "topic"
    }
    sampler = closed(topics=or_null(list_of(WORD) | {"minItems": 1}), **own)
    return map_of(or_null(sampler)) | {"propertyNames": matching(r"^[A-Za-z0-9._-]+$")}


def render() -> str:
    values = closed(
        bootstrapServer=TEXT,
        topics=list_of(WORD),
        name=matching(r"^[A-Za-z0-9._-]*$"),
        settings=settings("run"),
        samplers=samplers(),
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
        hashSecret=SECRET_KEY,
        image=closed(
            repository=WORD,
            tag=TEXT,
            digest=matching("^(sha256:[0-9a-f]{64})?$"),
            pullPolicy={"enum": ["Always", "IfNotPresent", "Never"]},
        ),
        imagePullSecrets=list_of(closed(name=WORD)),
        replicas=integers(0),
        checkHook=closed(enabled=SWITCH, timeoutSeconds=integers(1)),
        jobs=closed(enabled=SWITCH, resources=RESOURCES, podAnnotations=LABELS),
        serve=closed(
            enabled=SWITCH,
            replicas=integers(0),
            token=SECRET_KEY,
            settings=settings("serve", "output_topic"),
            resources=RESOURCES,
            service=closed(
                type={"enum": ["ClusterIP", "NodePort", "LoadBalancer"]},
                port=integers(1, 65535),
                annotations=LABELS,
            ),
            ingress=closed(enabled=SWITCH, host=TEXT, className=TEXT, annotations=LABELS, tlsSecretName=TEXT),
        ),
        resources=RESOURCES,
        store=closed(size=matching("^[0-9.]+[MGT]i?$"), storageClassName=TEXT),
        openShift=SWITCH,
        podSecurityContext=OPEN,
        securityContext=OPEN,
        probes=closed(startup=PROBE, liveness=PROBE, readiness=PROBE),
        terminationGracePeriodSeconds=integers(1),
        minReadySeconds=integers(0),
        progressDeadlineSeconds=integers(1),
        disruptionBudget=closed(
            enabled=SWITCH, maxUnavailable={"anyOf": [integers(1), matching("^[1-9][0-9]*%$")]}
        ),
        serviceAccount=closed(create=SWITCH, name=TEXT, annotations=LABELS),
        podMonitor=MONITOR,
        serviceMonitor=MONITOR,
        scrapeAnnotations=closed(enabled=SWITCH),
        alerts=closed(
            enabled=SWITCH,
            labels=LABELS,
            job=TEXT,
            selector=TEXT,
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
            minReplicas=integers(1),
            maxReplicas=integers(1),
            lagThreshold=integers(1),
            scaleUpAfterSeconds=integers(0, 3600),
            scaleDownAfterSeconds=integers(0, 3600),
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
