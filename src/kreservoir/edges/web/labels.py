"""One spelling for each key, for the page's address and for metrics. It is that of the commands' tables."""

import base64
from contextlib import suppress

from kreservoir.core.formats.message import spell
from kreservoir.core.log import Key
from kreservoir.edges.text.table import key_label


def label_of(key: Key) -> str:
    """Printable and never empty. No two keys share one."""
    text, encoding = spell(key)
    if key and text and not text.isprintable():
        text, encoding = base64.b64encode(key).decode(), "base64"
    return key_label(text, encoding)


def key_labelled(label: str) -> Key:
    if label == "null":
        return None
    if label.startswith("base64:"):
        with suppress(ValueError):
            return base64.b64decode(label.removeprefix("base64:"), validate=True)
    is_quoted = len(label) > 1 and label[0] == label[-1] == '"'
    return (label[1:-1] if is_quoted else label).encode()
