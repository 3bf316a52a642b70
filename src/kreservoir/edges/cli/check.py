"""`kreservoir check`: test everything that `run` will need, without creating or changing anything."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from kreservoir.core.errors import BadSettings, Failure, KreservoirError
from kreservoir.edges.cli.check_sampler import CHECKS, Deployment, Finding, SharedFinding
from kreservoir.edges.config.deployment import stored_settings
from kreservoir.edges.config.flags import flags_of
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.client_config.properties import is_secret
from kreservoir.edges.kafka.sampler_names import samplers_named
from kreservoir.edges.text.destination import text_format
from kreservoir.edges.text.output import print_rows
from kreservoir.edges.text.terminal import printable
from kreservoir.stages.sampler_logs import logging_about

_HIDDEN = "********"


def main(settings: Settings) -> int:
    """Each check relies on the checks before it, so a sampler's first failure ends its checks."""
    format = text_format(settings.format)
    findings: list[Finding] = []
    try:
        with _noting_failure("connection", findings):
            deployment = Deployment(settings, KafkaCluster(settings.connection))
        protocol = settings.kafka.get("security.protocol", "plaintext").upper()
        findings.append(Finding("ok", "connection", f"{settings.bootstrap_server} answers over {protocol}"))
        if not (settings.is_deployment or settings.topic):
            deployment.samplers = _stored_samplers(settings, deployment) or deployment.samplers
        if [each.name for each in deployment.samplers] == [settings.name]:
            _check_one(deployment.samplers[0], deployment, findings)
        else:
            _check_all(deployment, findings)
    finally:  # An error is then printed again as the last line, below the settings.
        in_force = list(_settings_in_force(settings))
        if settings.is_deployment and "seed" not in settings.origins:  # Each sampler has its own.
            in_force = [each for each in in_force if each.subject != "--seed"]
        for sampler in settings.samplers if settings.is_deployment else ():
            own = (each for each in _settings_in_force(sampler) if each not in in_force)
            in_force += [_about(sampler, each) for each in own if each.subject != "--name"]
        _print(findings, in_force, format)
    return 0


@contextmanager
def _noting_failure(subject: str, findings: list[Finding]) -> Iterator[None]:
    try:
        yield
    except KreservoirError as error:
        findings.append(Finding("failed", subject, str(error)))
        raise


def _check_one(settings: Settings, deployment: Deployment, findings: list[Finding]) -> None:
    for subject, check in CHECKS.items():
        with _noting_failure(subject, findings):
            findings += check(settings, deployment)


def _check_all(deployment: Deployment, findings: list[Finding]) -> None:
    errors: dict[str, KreservoirError] = {}
    for sampler in deployment.samplers:
        own: list[Finding] = []
        try:
            with logging_about(sampler.name):
                _check_one(sampler, deployment, own)
        except KreservoirError as error:
            errors[sampler.name] = error
        named = (each if isinstance(each, SharedFinding) else _about(sampler, each) for each in own)
        findings += [each for each in named if each not in findings]
    checked = {each.name for each in deployment.samplers}
    with suppress(KreservoirError):  # Each sampler has already reported it.
        for name in (each.name for each in (deployment.topic.samplers if deployment.topic else ())):
            if name not in checked:
                detail = f"it is not in the file. Its state is kept until `kreservoir reset --name {name}`"
                findings.append(Finding("warning", f"{name}: sampler", detail))
    if errors:
        kind = BadSettings if any(isinstance(each, BadSettings) for each in errors.values()) else Failure
        details = [f"{name}: {str(error).rstrip('.')}." for name, error in errors.items()]
        raise kind(f"{len(errors)} of the {len(checked)} samplers did not pass:", details)


def _about(sampler: Settings, finding: Finding) -> Finding:
    return Finding(finding.status, f"{sampler.name}: {finding.subject}", finding.detail)


def _stored_samplers(settings: Settings, deployment: Deployment) -> list[Settings]:
    """Without a file, a deployment's samplers are checked with the settings that they have stored."""
    try:
        topic = deployment.topic
    except KreservoirError:
        return []  # The checks say what is wrong.
    if topic is None or topic.is_plain:
        return []
    return [stored_settings(settings, each) for each in samplers_named(settings.name, topic)]


def _settings_in_force(settings: Settings) -> Iterator[Finding]:
    derived = {
        "seed": settings.definition.seed,
        "slide": settings.definition.slide_ms,
        "output_topic": settings.names.output,
        "grace": settings.definition.grace_ms,
    }
    for name, flag in flags_of("check").items():
        value = derived.get(name, getattr(settings, name))
        if name == "kafka":
            for key, text in sorted(settings.kafka.items()):
                label = f"-X {key}"
                yield _setting(label, _HIDDEN if is_secret(key) else text, settings.origins[label])
        # If a flag has a default, an empty value was chosen and is shown, such as `--key-by none`.
        elif value not in (None, []) or (flag.kind.default and name not in derived):
            text = _HIDDEN if flag.secret else flag.kind.format(value)
            yield _setting(flag.label, text, settings.origins.get(name))


def _setting(label: str, text: str, origin: str | None) -> Finding:
    text = re.sub(r"://[^/]*@", f"://{_HIDDEN}@", "(PEM text)" if "-----BEGIN" in text else text)
    where = f" (from {origin})" if origin and not label.startswith(origin) else ""
    return Finding("set" if origin else "default", label, text + where)


def _print(findings: list[Finding], in_force: list[Finding], format: str) -> None:
    """A table has the findings first, for people. JSON and CSV have the settings first."""
    if format == "table":
        # `Table` is not used, because one long message would pad or truncate every other line.
        rows = findings + in_force
        width = max(len(row.subject) for row in rows)
        lines = [f"{status:<8} {subject:<{width}}  {detail}" for status, subject, detail in rows]
        lines.insert(len(findings), "")
        # On a short terminal, the settings push the findings off the screen.
        if warnings := sum(finding.status == "warning" for finding in findings):
            lines += ["", f"See the {'warning' if warnings == 1 else f'{warnings} warnings'} at the top."]
        print("\n".join(map(printable, lines)))
    else:
        # A path that is not valid UTF-8 holds surrogates, which must be escaped.
        rows = in_force + findings
        escaped = [[cell.encode(errors="backslashreplace").decode() for cell in row] for row in rows]
        print_rows(Finding._fields, escaped, format)
    sys.stdout.flush()
