"""A client of the schema registry's HTTP API.

It raises `NoSchemaError` for a schema that cannot be had, `TryAgain` for an outage or a missing permission,
and `Failure` for a refused login. Only `ping` raises `Failure` for other wrong settings.
"""

import re
import ssl
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from kreservoir.core.errors import BadSettings, Failure, KreservoirError, TryAgain
from kreservoir.edges.schemas.frames import GlobalId, Schema, SchemaId

# The stages retry and stay responsive. By default, Confluent's client retries silently and never times out.
_DEFAULTS: dict[str, object] = {"timeout": 5, "max.retries": 0}
_NUMERIC = re.compile(r"timeout|max\.retries|retries\..*\.ms|cache\..*")
_NO_SUCH_ID = 2**31 - 1
_APICURIO = re.compile(r"/apis/ccompat/v\d+")
_CONTEXT = re.compile(r"(:\.[^:]*:)?(.*)", re.DOTALL)
_OAUTH_REFUSALS = ("invalid_client", "unauthorized_client", "invalid_grant", "invalid_scope", "access_denied")
"""The OAuth error codes (RFC 6749) that no retry can fix."""


class NoSchemaError(Exception):
    """The registry answered, but has no usable schema. The message continues "names schema ID, ..."."""


class RegistryClient:
    def __init__(self, config: Mapping[str, str]) -> None:
        """`config` is for confluent-kafka's `SchemaRegistryClient`. Nothing is fetched yet."""
        self._config = config
        self._client = _client(config)
        self._name = f"the schema registry at {_without_credentials(config['url'])}"
        self._token_status: int | None = None
        self._watch_token_endpoint()

    def ping(self) -> None:
        try:
            self._fetch(lambda: self._client.get_schema(_NO_SUCH_ID))
        except NoSchemaError:
            # This is the expected answer, and asking for it needs no more permission than decoding does.
            return
        except TryAgain as error:
            if (
                status_of(error) == 403
            ):  # A registry with access control says so of an id that does not exist.
                return
            if _is_permanent(error):
                raise Failure(f"{error}. Check that --schema-registry is the URL of its API.") from None
            if any(isinstance(cause, ssl.SSLCertVerificationError) for cause in _causes(error)):
                raise Failure(f"{error}. Set schema.registry.ssl.ca.location in the -F file.") from None
            raise

    def schema(self, schema_id: SchemaId, subject: str | None) -> tuple[str, Schema]:
        """Return the schema's type in lower case, and the schema. `subject` selects the id's context."""
        if isinstance(schema_id, GlobalId):
            schema_id = self._content_id(schema_id.number)
        found = self._by_id_unless_refused(schema_id, subject)
        subjects = self.subjects(schema_id, subject) if found.references else []
        context = min((context for context, name in subjects if name == subject), default="")

        def as_registered() -> str:
            return str(self._by_id(schema_id, subject, None).schema_str)

        try:
            schema = self._resolve(found, context, {})._replace(as_registered=as_registered)
            return (found.schema_type or "AVRO").lower(), schema
        except (AttributeError, TypeError, RecursionError):
            raise NoSchemaError(f"which {self._name} describes in a form that cannot be read") from None

    def subjects(self, schema_id: SchemaId, subject: str | None) -> list[tuple[str, str]]:
        """Return the context and name of each subject that holds the schema, if the registry tells."""
        if not isinstance(schema_id, int):
            return []
        try:
            versions = self._call(lambda: self._client.get_schema_versions(schema_id, subject, deleted=True))
        except NoSchemaError:
            return []
        except TryAgain as error:
            # An answer of an unexpected shape is as permanent as a missing endpoint.
            if _is_permanent(error) or isinstance(error.__context__, AttributeError | TypeError):
                return []
            raise
        return [_split_subject(version.subject or "") for version in versions]

    def _by_id(self, schema_id: int | uuid.UUID, subject: str | None, form: str | None) -> Any:
        self._client.clear_caches()  # Its caches ignore the form, and the decoder has its own cache.
        try:
            if isinstance(schema_id, int):
                return self._fetch(lambda: self._client.get_schema(schema_id, subject, form))
            return self._fetch(lambda: self._client.get_schema_by_guid(str(schema_id), form))
        except (NoSchemaError, TryAgain) as error:
            # With another subject name strategy, this subject does not exist and nobody may read it.
            code = getattr(error.__context__, "error_code", None)
            if subject and (status_of(error) == 403 or code == 40401):
                return self._by_id(schema_id, None, form)
            # An old registry has no endpoint for GUIDs. This raises `NoSchemaError` if the registry is up.
            if isinstance(error, TryAgain) and status_of(error) == 404 and not isinstance(schema_id, int):
                self._by_id(_NO_SUCH_ID, None, form)
            raise

    def _by_id_unless_refused(self, schema_id: int | uuid.UUID, subject: str | None) -> Any:
        """Any bytes may look like an id, so a 403 for one id raises `NoSchemaError`, and stops nothing.

        But if the account may not read the topic's own subject either, all the topic's records would be
        refused, and so be miscounted. That raises `TryAgain`.
        """
        try:
            return self._by_id(schema_id, subject, "serialized")
        except TryAgain as error:
            if status_of(error) != 403 or subject is None:
                raise
        with suppress(NoSchemaError):
            self._call(lambda: self._client.get_version(subject, 1, True), f"the subject {subject}")
        try:  # The permission may have been granted between the two requests.
            return self._by_id(schema_id, subject, "serialized")
        except TryAgain as error:
            if status_of(error) != 403:
                raise
        raise NoSchemaError(
            f"which {self._name} refuses to give (HTTP 403). If that schema exists, let the account read a "
            "subject that holds it"
        )

    def _content_id(self, global_id: int) -> int:
        """Translate a global id through Apicurio's own API. Other registries have only one kind of id."""
        url = self._config["url"]
        if not _APICURIO.search(url):
            return global_id
        get = _client({**self._config, "url": _APICURIO.sub("/apis/registry/v2", url)})._rest_client.get

        def look_up() -> int | None:
            for artifact in get("search/artifacts", {"globalId": global_id})["artifacts"]:
                group = quote(artifact.get("groupId", "default"), safe="")
                name = quote(artifact["id"], safe="")
                versions = get(f"groups/{group}/artifacts/{name}/versions", {"limit": 10_000})["versions"]
                for version in versions:
                    if version["globalId"] == global_id:
                        return int(version["contentId"])
            return None

        if (content_id := self._call(look_up)) is None:
            raise NoSchemaError(f"which {self._name} does not have")
        return int(content_id)

    def _resolve(self, found: Any, context: str, resolved: dict[tuple[str, int], Schema | None]) -> Schema:
        references = {}
        for reference in found.references or ():
            prefix, name = _split_subject(reference.subject)
            version = ((prefix or context) + name, reference.version)
            if version not in resolved:
                resolved[version] = None
                resolved[version] = self._resolve(self._by_version(*version), prefix or context, resolved)
            if (schema := resolved[version]) is None:
                raise NoSchemaError("whose references form a cycle")
            references[reference.name] = schema
        return Schema(found.schema_str, references)

    def _by_version(self, subject: str, version: int) -> Any:
        return self._fetch(lambda: self._client.get_version(subject, version, True, "serialized").schema)

    def _fetch(self, request: Callable[[], Any]) -> Any:
        """Run a request for a schema, and check that the answer holds one."""
        found = self._call(request)
        if not isinstance(found.schema_str, str):
            self._client.clear_caches()
            raise TryAgain(f"{self._name} is not answering as it should: its answer holds no schema")
        return found

    def _call(self, request: Callable[[], Any], wanted: str = "the topics' schemas") -> Any:
        self._token_status = None
        try:
            return request()
        except Exception as error:
            status, code = getattr(error, "http_status_code", None), getattr(error, "error_code", None)
            # A bare 404 can come from a proxy whose registry is down. These codes are the registry's own.
            if code in (40401, 40402, 40403, 42201):
                raise NoSchemaError(f"which {self._name} does not have, or not in full") from None
            if status in (401, 403):
                remedy = "KRESERVOIR_SCHEMA_REGISTRY_AUTH to the USER:PASSWORD"
                if "bearer.auth.credentials.source" in self._config:
                    remedy = "bearer.auth.* to those"
                # 401 refuses the login. 403 refuses one request, and a permission can be granted at any time.
                raise (Failure if status == 401 else TryAgain)(
                    f"{self._name} refused us (HTTP {status}). Set {remedy} of an account that may read "
                    f"{wanted}."
                ) from None
            if refusal := self._oauth_refusal(error):
                raise Failure(
                    f"the OAuth server refused the login for {self._name} ({refusal}). Check "
                    "bearer.auth.client.id, bearer.auth.client.secret and bearer.auth.scope."
                ) from None
            cause = f"HTTP {status}" if status else _without_credentials(f"{type(error).__name__}: {error}")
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
