"""Decode a text file, and tidy its characters."""

from firnfleet.ensemble.errors import InputError

_INVISIBLE = "\ufeff\u200b\x1a\f\v"
_TIDIED = {"\xa0": " ", "−": "-", **dict.fromkeys(_INVISIBLE, "")}


def to_utf8(data: bytes, title: str, encoding: str | None = None) -> tuple[bytes, str]:
    """Return the text in UTF-8, without invisible characters, and the encoding that it was in."""
    import ftfy

    try:
        text, encoding = (data.decode(encoding), encoding) if encoding else ftfy.guess_bytes(data)
        for old, new in _TIDIED.items():
            if old in text:  # much faster than a replacement that finds nothing
                text = text.replace(old, new)
        data = text.encode()
    except LookupError:
        raise InputError(
            f'encoding "{encoding}" is not known. Try "utf-16", "cp1252" or "mac-roman".'
        ) from None
    except UnicodeError as error:
        raise InputError(
            f"{title} is not valid text ({error}). Save it as UTF-8, or set encoding."
        ) from None
    if b"\0" in data:
        raise InputError(
            f"{title} is damaged, or is not a data file of any known format. If it is UTF-16 with "
            'no byte-order mark, set encoding = "utf-16-le" or "utf-16-be".'
        )
    return data, encoding
