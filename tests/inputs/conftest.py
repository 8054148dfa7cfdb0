import pytest


@pytest.fixture
def table(tmp_path):
    """Writes text or bytes to a file, and gives its path."""

    def write(content):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
