"""The escapes of JSON, URLs and HTML, which the built-in patterns see through."""

import re
from html.entities import codepoint2name
from urllib.parse import quote

ESCAPE = re.compile(rb"(?i:%(?:25)?[0-9a-f]{2}|\\u[0-9a-f]{4}|&#x?[0-9a-f]+;)")
"""The escapes that have digits, which are not digits of the text."""
MAX_ESCAPE_BYTES = 6


def any_spelling(characters: str) -> str:
    """Return an RE2 pattern for any of the characters: as it is, or escaped for JSON, a URL or HTML."""
    spellings = []
    for character in characters:
        code = ord(character)
        in_url = "".join(f"%{byte:02x}" for byte in character.encode())
        spellings += [
            rf"\x{{{code:x}}}",
            rf"\\u{code:04x}",
            in_url,
            quote(in_url),
            f"&#{code};",
            f"&#x{code:x};",
        ]
        spellings += [f"&{codepoint2name[code]};"] if code in codepoint2name else []
    return f"(?i:{'|'.join(sorted(spellings))})"
