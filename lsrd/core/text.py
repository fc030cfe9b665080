"""Text from the wire or a user, made safe to show."""


def printable(text: str) -> str:
    """Spell out what could start a new line or drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
