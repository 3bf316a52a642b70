"""`kreservoir tail [KEY]`: print the latest snapshots, then each new one, until interrupted."""

import signal
from contextlib import closing, suppress

from kreservoir.edges.config.settings import Settings
from kreservoir.edges.subscriber.subscriber import follow, hash_secret_advice, locate, parse_key_argument
from kreservoir.edges.text.destination import text_format
from kreservoir.edges.text.output import follow_snapshots


def main(settings: Settings) -> int:
    # Being stopped is the only way this ends, so it is not a failure.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    format = text_format(settings.format)
    names = locate(settings.connection, settings.name, settings.output_topic)
    keys = parse_key_argument(settings.key, settings.hash_secret)
    if_hashed = hash_secret_advice(settings.hash_secret)
    snapshots = follow(settings.connection, names, keys, on_disk=True, if_hashed=if_hashed)
    with suppress(KeyboardInterrupt), closing(snapshots):
        follow_snapshots(snapshots, format)
    return 0
