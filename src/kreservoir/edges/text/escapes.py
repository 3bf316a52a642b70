"""Other people's text, made safe to show."""


def printable(text: str) -> str:
    """With control characters escaped, so that it can neither drive a terminal nor forge a line."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
