"""`-F`: the file's syntax, and the translation of what Java clients are given."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.errors import BadSettings
from kreservoir.edges.kafka.client_config import java
from kreservoir.edges.kafka.client_config.properties_file import parse, parse_jaas
from tests.support.settings import load

PLAIN = "org.apache.kafka.common.security.plain.PlainLoginModule"
SCRAM = "org.apache.kafka.common.security.scram.ScramLoginModule"
OAUTH = "org.apache.kafka.common.security.oauthbearer"


@pytest.fixture
def settings_from(tmp_path):
    def read(text, flags=""):
        (tmp_path / "client.properties").write_text(text)
        return load(f"check --name s -F {tmp_path / 'client.properties'} {flags}")

    return read


def values(text):
    return {entry.name: entry.value for entry in parse(text, "f")}


def test_javas_syntax():
    text = "# note \\\n! note\na=1\n  b : 2 \nc 3\nd=x\\\n    y\\\\\ne=#\\u00e9\\ud83d\\ude00\\:=\nf=\ng='q'"
    assert values(text) == {"a": "1", "b": "2", "c": "3", "d": "xy\\", "e": "#é😀:=", "f": "", "g": "q"}


def test_a_librdkafka_file_has_no_escapes():
    text = "sasl.password=a\\tb\\\nssl.ca.location=C:\\new"
    assert values(text) == {"sasl.password": "a\\tb\\", "ssl.ca.location": "C:\\new"}


def test_quotes_around_a_password_are_kept_with_a_warning(caplog):
    assert values('sasl.password="p"') == {"sasl.password": '"p"'}
    assert caplog.messages == ["f, line 1: the quotes around sasl.password are taken as part of it"]


@given(st.text(min_size=1), st.sampled_from("\"'"), st.booleans())
def test_any_password_survives_a_jaas_line(password, quote, continued):
    quoted = quote + password.replace("\\", "\\\\").replace(quote, "\\" + quote) + quote
    units = quoted.encode("utf-16-be").hex(" ", 2).split()
    escaped = "".join(chr(int(u, 16)) if "0020" <= u < "007f" and u != "005c" else f"\\u{u}" for u in units)
    gap = " \\\n  " if continued else " "
    line = f"sasl.jaas.config={SCRAM} required{gap}password={escaped}{gap}username=u;"
    options = {"username": "u", "password": password}
    assert parse_jaas(values(line)["sasl.jaas.config"], "f") == ("ScramLoginModule", options)


PIECES = [
    "sasl.jaas.config",
    "sasl.password",
    "ssl.keystore.key",
    "ssl.keystore.location",
    f"{PLAIN} required",
]


@given(st.lists(st.sampled_from([*PIECES, *"=:\\\"'; \n#", "\\ud800", "password"]) | st.text(max_size=3)))
def test_any_text_is_translated_or_refused_by_its_line(pieces):
    try:
        origins = [entry.origin for entry in java.translate(parse("".join(pieces), "f"), "f")]
    except BadSettings as error:
        origins = [str(error)]
    assert all(origin.startswith("f, line ") for origin in origins)


def test_a_file_from_confluent_cloud(settings_from):
    text = f"""
        # Required connection configs for Kafka producer, consumer, and admin
        bootstrap.servers=pkc.example.com:9092
        security.protocol=SASL_SSL
        sasl.jaas.config={PLAIN} required username='KEY' password='a=;#$, "b';
        sasl.mechanism=PLAIN
        client.dns.lookup=use_all_dns_ips
        session.timeout.ms=45000
        acks=all
        schema.registry.url=https://psrc.example.com
        basic.auth.credentials.source=USER_INFO
        basic.auth.user.info=RKEY:rsecret
    """
    assert settings_from(text).registry_config is None
    settings = settings_from(text, "--schema-registry https://r")
    assert settings.registry_config == {"url": "https://r", "basic.auth.user.info": "RKEY:rsecret"}
    expected = {
        "bootstrap.servers": "pkc.example.com:9092",
        "sasl.password": 'a=;#$, "b',
        "sasl.username": "KEY",
    }
    assert expected.items() <= settings.connection.config("consumer").items()
    assert "basic.auth.user.info" not in settings.connection.config("admin")


def test_a_file_from_event_hubs(settings_from):
    secret = "Endpoint=sb://ns.example.net/;SharedAccessKeyName=Root;SharedAccessKey=a/b+c="
    login = f'{PLAIN} required username="$ConnectionString" password="{secret}";'
    found = settings_from(
        f"bootstrap.servers=ns\\:9093\nsecurity.protocol=SASL_SSL\nsasl.jaas.config={login}"
    ).kafka
    assert (found["sasl.username"], found["sasl.password"]) == ("$ConnectionString", secret)


def test_a_file_from_strimzi(settings_from):
    text = f"""
        security.protocol=SASL_SSL
        sasl.mechanism=SCRAM-SHA-512
        sasl.jaas.config={SCRAM} required username="u" password="p";
        ssl.truststore.type=PEM
        ssl.truststore.location=/ca/ca.crt
    """
    assert settings_from(text, "-b k").kafka == {
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "SCRAM-SHA-512",
        "sasl.username": "u",
        "sasl.password": "p",
        "ssl.ca.location": "/ca/ca.crt",
    }


def test_oauth_client_credentials(settings_from):
    text = f"""
        security.protocol=SASL_SSL
        sasl.mechanism=OAUTHBEARER
        sasl.oauthbearer.token.endpoint.url=https://idp/token
        sasl.login.callback.handler.class={OAUTH}.secured.OAuthBearerLoginCallbackHandler
        sasl.jaas.config={OAUTH}.OAuthBearerLoginModule required clientId='i' clientSecret='s' \\
            extension_logicalCluster='lkc' extension_identityPoolId='pool';
    """
    found = settings_from(text, "-b k").kafka
    oauth = {name.split(".", 2)[2]: value for name, value in found.items() if "oauthbearer" in name}
    assert oauth == {
        "method": "oidc",
        "token.endpoint.url": "https://idp/token",
        "client.id": "i",
        "client.secret": "s",
        "extensions": "logicalCluster=lkc,identityPoolId=pool",
    }


def test_a_file_from_msk(settings_from):
    text = """
        security.protocol=SASL_SSL
        sasl.mechanism=AWS_MSK_IAM
        sasl.jaas.config=software.amazon.msk.auth.iam.IAMLoginModule required awsProfileName="dev";
        sasl.client.callback.handler.class=software.amazon.msk.auth.iam.IAMClientCallbackHandler
    """
    expected = {"security.protocol": "SASL_SSL", "sasl.mechanism": "AWS_MSK_IAM", "aws.profile": "dev"}
    assert settings_from(text, "-b k").kafka == expected


def test_another_applications_choices_are_left_out_aloud(settings_from, caplog):
    text = "group.id=g\nenable.auto.commit=true\nkey.serializer=a.B\nssl.endpoint.identification.algorithm="
    assert settings_from(text, "-b k").kafka == {"ssl.endpoint.identification.algorithm": "none"}
    assert "host names will not be verified" in caplog.messages[0]
    assert caplog.messages[1].endswith("group.id, enable.auto.commit, key.serializer")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("ssl.truststore.location=ca.p12", "keytool -list -rfc"),
        ("ssl.truststore.type=PEM.\nssl.truststore.location=ca.pem", "is PEM, PKCS12 or JKS, not 'PEM.'"),
        ("ssl.keystore.location=me.jks", "keytool -importkeystore"),
        ("sasl.jaas.config=com.sun.security.auth.module.Krb5LoginModule required;", "Krb5LoginModule"),
        ("sasl.login.callback.handler.class=com.example.Mine", "Mine is Java code"),
        (f'sasl.jaas.config={PLAIN} required password="hunter2', "should read like"),
        (f'sasl.mechanism=PLAIN\nsasl.jaas.config={SCRAM} required password="hunter2";', "SCRAM-SHA-256"),
        ("securty.protocol=hunter2", "did you mean security.protocol"),
        ("hunter2", "expected NAME=VALUE"),
    ],
)
def test_what_cannot_be_used_is_refused_by_its_line_and_without_its_secret(settings_from, line, message):
    with pytest.raises(BadSettings, match=rf"client\.properties, line 2: .*{message}") as caught:
        settings_from(f"client.id=a\n{line}", "-b k")
    assert "hunter2" not in str(caught.value)
