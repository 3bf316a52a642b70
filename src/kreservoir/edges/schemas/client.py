"""A client of the schema registry's HTTP API.

It raises `NoSchemaError` if the registry is up but does not give a schema, `TryAgain` for an outage, and
`Failure` for a refused login. Only `ping` raises `Failure` for other wrong settings.
"""

import json
import re
import ssl
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from threading import Thread
from typing import Any

from kreservoir.core.errors import BadSettings, Failure, KreservoirError, TryAgain
from kreservoir.edges.schemas import apicurio
from kreservoir.edges.schemas.frames import GlobalId, Schema, SchemaId

# The stages retry and stay responsive. By default, Confluent's client retries silently and never times out.
_DEFAULTS: dict[str, object] = {"timeout": 5, "max.retries": 0}
_NUMERIC = re.compile(r"timeout|max\.retries|retries\..*\.ms|cache\..*")
_NO_SUCH_ID = 2**31 - 1
_SLOW_FAILURE_S = 0.25
_CONTEXT = re.compile(r"(:\.[^:]*:)?(.*)", re.DOTALL)
_OAUTH_REFUSALS = ("invalid_client", "unauthorized_client", "invalid_grant", "invalid_scope", "access_denied")
"""The OAuth error codes (RFC 6749) that no retry can fix."""


class NoSchemaError(Exception):
    """The registry is up, but does not give a schema. The message continues "names schema ID, ..."."""

    def __init__(self, reason: str, remedy: str = "") -> None:
        super().__init__(reason)
        self.remedy = remedy


class RefusedSchemaError(NoSchemaError):
    """The registry answered 403. One with access control also says that of an id that does not exist."""


class UnusableSchemaError(NoSchemaError):
    """The schema exists, but cannot be used until someone acts."""


class RegistryClient:
    def __init__(self, config: Mapping[str, str], *, probes_in_background: bool = False) -> None:
        """`config` is for confluent-kafka's `SchemaRegistryClient`. Nothing is fetched yet.

        A request to a silent registry takes seconds to fail. With `probes_in_background`, another thread then
        repeats it, and until that gets an answer, all calls fail at once and hold up no other sampler.
        """
        self._probes_in_background = probes_in_background
        self._outage: tuple[str, Callable[[], Any]] | None = None
        self._probe: Thread | None = None
        self._config = config
        self._client = _client(config)
        url = apicurio.own_api(config["url"])
        self.is_apicurio = url is not None
        self._apicurio_get: Any = url and _client({**config, "url": url})._rest_client.get
        self._name = f"the schema registry at {_without_credentials(config['url'])}"
        self._token_status: int | None = None
        self._watch_token_endpoint()

    def ping(self) -> None:
        try:
            self._require_answer()
        except TryAgain as error:
            if _is_permanent(error):
                raise Failure(
                    f"{error}. Check that --schema-registry is the URL of its API, with no redirect. For "
                    "Apicurio, that ends in /apis/ccompat/v7."
                ) from None
            if any(isinstance(cause, ssl.SSLCertVerificationError) for cause in _causes(error)):
                raise Failure(f"{error}. Set schema.registry.ssl.ca.location in the -F file.") from None
            raise

    def schema(self, schema_id: SchemaId, subject: str | None, form: str | None = None) -> tuple[str, Schema]:
        """Return the schema's type in lower case, and the schema. `subject` selects the id's context."""
        schema_id, found = self._find(schema_id, subject, form)
        kind = str(found.schema_type or "AVRO").lower()
        if kind == "json" or not found.references:  # JSON is read without its schema.
            return kind, Schema(found.schema_str, {})
        subjects = self.subjects(schema_id, subject)
        context = min((context for context, name in subjects if name == subject), default="")
        try:
            try:
                return kind, self._resolve(found, context, form, {})
            except UnusableSchemaError:
                if self.is_apicurio and isinstance(schema_id, int):
                    with suppress(NoSchemaError):
                        return kind, self._resolve_in_groups(schema_id, form, {})
                raise
        except (AttributeError, TypeError, RecursionError):
            reason = f"which {self._name} describes in a form that cannot be read"
            raise UnusableSchemaError(reason, "Check the schema's references.") from None

    def gives(self, schema_id: SchemaId, subject: str | None) -> bool:
        """Ask whether the registry gives the schema at this moment."""
        try:
            self._find(schema_id, subject, None)
        except NoSchemaError:
            return False
        return True

    def serves(self, subject: str) -> bool:
        """Ask whether the subject exists, and the account may read it."""
        return bool(self._if_offered(lambda: self._client.get_version(subject, "latest")))

    def may_hide(self, schema_id: int) -> bool:
        """Ask whether an id that was not found may exist all the same.

        Karapace answers "not found" for a missing permission. It is also alone in listing no subjects for
        such an id, where other registries answer "not found" again.
        """
        return bool(self._if_offered(lambda: self._client.get_schema_versions(schema_id)) == [])

    def subjects(self, schema_id: SchemaId, subject: str | None) -> list[tuple[str, str]]:
        """Return the context and name of each subject that holds the schema, if the registry tells."""
        if not isinstance(schema_id, int):
            return []
        versions = self._if_offered(
            lambda: self._client.get_schema_versions(schema_id, subject, deleted=True)
        )
        return [_split_subject(version.subject or "") for version in versions or ()]

    def _find(self, schema_id: SchemaId, subject: str | None, form: str | None) -> tuple[SchemaId, Any]:
        """Return the id under which the compatible API has the schema, and its answer."""
        try:
            if isinstance(schema_id, GlobalId):
                schema_id = self._confirmed(partial(self._content_id, schema_id.number), is_optional=True)
            request = partial(self._by_id, schema_id, subject, form)
            return schema_id, self._confirmed(request, is_optional=isinstance(schema_id, uuid.UUID))
        except NoSchemaError as error:
            error.remedy = error.remedy or (
                "Check that --schema-registry is the registry that the producers use, and let its account "
                f"read a subject that holds the schema, usually {subject}."
            )
            raise

    def _confirmed(self, request: Callable[[], Any], *, is_optional: bool = False) -> Any:
        """Run a request. If it fails twice while the registry is up, the fault is not an outage.

        A request `is_optional` if its endpoint may be missing, as the one for GUIDs is in most registries.
        """
        statuses = (400, 403, 500, 404) if is_optional else (400, 403, 500)
        try:
            return request()
        except TryAgain as error:
            if status_of(error) not in statuses:
                raise
        self._require_answer()
        try:
            return request()
        except TryAgain as error:
            if (status := status_of(error)) not in statuses:
                raise
        if status == 403:
            raise RefusedSchemaError(f"which {self._name} refuses to give (HTTP 403)")
        if status == 404:
            raise NoSchemaError(f"which {self._name} cannot look up (HTTP 404)")
        raise UnusableSchemaError(f"for which {self._name} answers HTTP {status}", "See the registry's log.")

    def _require_answer(self) -> None:
        """Raise `TryAgain` unless the registry is up. This needs no more permission than decoding does."""
        try:
            self._by_id(_NO_SUCH_ID, None, None)
        except NoSchemaError:
            return
        except TryAgain as error:
            if status_of(error) != 403:
                raise

    def _if_offered(self, request: Callable[[], Any]) -> Any:
        """Run a request that decoding can do without. Return None if it fails, but not in an outage."""
        try:
            return self._call(request)
        except NoSchemaError:
            return None
        except TryAgain as error:
            # An answer of an unexpected shape is as permanent as a missing endpoint.
            if _is_permanent(error) or isinstance(error.__context__, AttributeError | TypeError):
                return None
            raise

    def _by_id(self, schema_id: Any, subject: str | None, form: str | None) -> Any:
        try:
            if isinstance(schema_id, int):
                return self._fetch(lambda: self._client.get_schema(schema_id, subject, form))
            return self._fetch(lambda: self._client.get_schema_by_guid(str(schema_id), form))
        except (NoSchemaError, TryAgain) as error:
            # With another subject name strategy, this subject does not exist and nobody may read it.
            code = getattr(error.__context__, "error_code", None)
            if subject and (status_of(error) == 403 or code == 40401):
                return self._by_id(schema_id, None, form)
            raise

    def _content_id(self, global_id: int) -> int:
        """Translate Apicurio's global id. Other registries have only one kind of id."""
        if not self.is_apicurio:
            return global_id
        if (content_id := self._call(partial(apicurio.content_id, self._apicurio_get, global_id))) is None:
            raise NoSchemaError(f"which {self._name} does not have")
        return int(content_id)

    def _resolve(
        self, found: Any, context: str, form: str | None, resolved: dict[tuple[str, int], Schema | None]
    ) -> Schema:
        references = {}
        for reference in found.references or ():
            prefix, name = _split_subject(reference.subject)
            version = ((prefix or context) + name, reference.version)
            if version not in resolved:
                resolved[version] = None
                referred = self._by_version(*version, form)
                resolved[version] = self._resolve(referred, prefix or context, form, resolved)
            if (schema := resolved[version]) is None:
                raise UnusableSchemaError("whose references form a cycle", "Correct them in the registry.")
            references[reference.name] = schema
        return Schema(found.schema_str, references)

    def _resolve_in_groups(self, content_id: int, form: str | None, resolved: dict[int, Schema]) -> Schema:
        """Like `_resolve`, for a schema in Apicurio that refers to artifacts outside the default group."""
        if content_id not in resolved:
            look_up = partial(self._call, partial(apicurio.references, self._apicurio_get, content_id))
            ids = self._confirmed(look_up, is_optional=True)
            references = {name: self._resolve_in_groups(each, form, resolved) for name, each in ids.items()}
            resolved[content_id] = Schema(self._find(content_id, None, form)[1].schema_str, references)
        return resolved[content_id]

    def _by_version(self, subject: str, version: int, form: str | None) -> Any:
        try:
            return self._confirmed(
                partial(self._fetch, lambda: self._client.get_version(subject, version, True, form).schema)
            )
        except NoSchemaError as error:
            reason = f"which refers to version {version!r:.20} of the subject {subject!r:.200}, {error}"
            remedy = error.remedy or "Let the registry's account read that subject, or restore that version."
            raise UnusableSchemaError(reason, remedy) from None

    def _fetch(self, request: Callable[[], Any]) -> Any:
        """Run a request for a schema, and check that the answer holds one."""
        self._client.clear_caches()  # Its caches ignore the form, and the decoder has its own cache.
        found = self._call(request)
        if not isinstance(found.schema_str, str):
            raise TryAgain(f"{self._name} is not answering as it should: its answer holds no schema")
        return found

    def _call(self, request: Callable[[], Any]) -> Any:
        if outage := self._outage:
            if not (self._probe and self._probe.is_alive()):
                self._probe = Thread(target=self._try_again, args=(outage[1],), name="registry", daemon=True)
                self._probe.start()
            raise TryAgain(outage[0])
        started = time.monotonic()
        try:
            return self._translating(request)
        except TryAgain as error:
            if self._probes_in_background and time.monotonic() - started > _SLOW_FAILURE_S:
                self._outage = str(error), request
            raise

    def _try_again(self, request: Callable[[], Any]) -> None:
        started = time.monotonic()
        try:
            self._translating(request)
        except TryAgain:
            if time.monotonic() - started > _SLOW_FAILURE_S:
                return
        except (NoSchemaError, Failure):
            pass
        self._outage = None

    def _translating(self, request: Callable[[], Any]) -> Any:
        self._token_status = None
        try:
            return request()
        except Exception as error:
            status, code = getattr(error, "http_status_code", None), getattr(error, "error_code", None)
            # A bare 404 can come from a proxy whose registry is down. These codes are the registry's own.
            if code in (40401, 40402, 40403, 42201):
                raise NoSchemaError(f"which {self._name} does not have, or hides from this account") from None
            if status in (401, 403):
                remedy = "KRESERVOIR_SCHEMA_REGISTRY_AUTH to the USER:PASSWORD"
                if "bearer.auth.credentials.source" in self._config:
                    remedy = "bearer.auth.* to those"
                # 401 refuses the login. 403 refuses one request, and a permission can be granted at any time.
                raise (Failure if status == 401 else TryAgain)(
                    f"{self._name} refused us (HTTP {status}). Set {remedy} of an account that may read "
                    "the topics' schemas."
                ) from None
            if refusal := self._oauth_refusal(error):
                raise Failure(
                    f"the OAuth server refused the login for {self._name} ({refusal}). Check "
                    "bearer.auth.client.id, bearer.auth.client.secret and bearer.auth.scope."
                ) from None
            cause = f"HTTP {status}" if status else _without_credentials(f"{type(error).__name__}: {error}")
            if isinstance(error, json.JSONDecodeError):
                cause = "its answer is not JSON, and may be a proxy's login page"
            raise TryAgain(f"{self._name} is not answering as it should: {cause[:200]!r}") from None

    def _oauth_refusal(self, error: Exception) -> str | None:
        named = (getattr(cause, "error", None) for cause in _causes(error))
        by_status = f"HTTP {self._token_status}" if self._token_status in (400, 401, 403) else None
        return next((name for name in named if name in _OAUTH_REFUSALS), by_status)

    def _watch_token_endpoint(self) -> None:
        """Record the OAuth server's HTTP status, which tells a refusal from an outage. Errors omit it."""

        def record_status(response: Any) -> Any:
            self._token_status = response.status_code
            return response

        with suppress(AttributeError):
            oauth = self._client._rest_client.bearer_field_provider.client
            oauth.register_compliance_hook("access_token_response", record_status)


def status_of(error: Exception) -> int | None:
    """Return the status of the HTTP response that caused the error."""
    return getattr(error.__context__, "http_status_code", None)


def _is_permanent(error: KreservoirError) -> bool:
    status = status_of(error) or 503
    return status < 500 and status not in (408, 429)


def _split_subject(subject: str) -> tuple[str, str]:
    """Split `:.context:name` into its optional context and its name."""
    context, name = _CONTEXT.fullmatch(subject).groups("")  # type: ignore[union-attr]
    return context, name


def _client(config: Mapping[str, str]) -> Any:
    try:
        from confluent_kafka.schema_registry import SchemaRegistryClient
    except ImportError:
        raise BadSettings(
            "--schema-registry needs an extra: pip install 'kreservoir[avro]', "
            "or [protobuf], [json-schema] or [all]"
        ) from None
    try:
        return SchemaRegistryClient(_DEFAULTS | {name: _typed(name, config[name]) for name in config})
    except (ValueError, TypeError, OSError) as error:
        about = "its TLS files cannot be loaded: " if isinstance(error, OSError) else ""
        raise BadSettings(f"--schema-registry: {about}{_without_credentials(str(error))}") from None


def _typed(name: str, value: str) -> object:
    """Convert the numeric properties, which arrive as text, because the client insists on numbers."""
    if not _NUMERIC.fullmatch(name):
        return value
    if not re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", value):
        raise ValueError(f"schema.registry.{name} must be a number, not {value!r}")
    return float(value)


def _without_credentials(text: str) -> str:
    return re.sub(r"[^\s,/]*@", "", text)


def _causes(error: BaseException | None) -> list[BaseException]:
    return [error, *_causes(error.__cause__ or error.__context__)] if error else []
