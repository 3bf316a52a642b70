from confluent_kafka import KafkaError

from kreservoir.core.errors import Failure, TryAgain
from kreservoir.edges.kafka.errors import Operation, translate


def test_a_throttled_login_is_transient_but_a_refused_one_is_not():
    def login(reason):
        return translate(
            KafkaError(KafkaError._AUTHENTICATION, f"SASL authentication error: {reason}"),
            Operation.JOIN_GROUP,
            "g",
        )

    assert isinstance(login("[446c81dc]: Too many connects"), TryAgain)
    assert "credentials" not in str(login("[446c81dc]: Too many connects"))
    assert isinstance(login("[446c81dc]: Access denied"), Failure)


def test_a_request_that_waited_on_a_failed_login_does_not_blame_the_credentials():
    error = KafkaError(KafkaError._AUTHENTICATION, "JoinGroup failed: Local: Authentication failure")

    assert isinstance(translate(error, Operation.JOIN_GROUP, "g"), TryAgain)


def test_the_error_with_which_event_hubs_refuses_a_codec_names_another():
    problem = translate(KafkaError(KafkaError.UNSUPPORTED_FOR_MESSAGE_FORMAT), Operation.WRITE, "t")
    assert isinstance(problem, Failure)
    assert "-X compression.type=gzip" in str(problem)
