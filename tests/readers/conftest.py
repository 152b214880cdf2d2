import pytest


@pytest.fixture
def write(tmp_path):
    """Write text, exactly as given, to a file, and return its path."""

    def write(text, encoding="utf-8", name="core.txt"):
        file = tmp_path / name
        file.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return file

    return write
