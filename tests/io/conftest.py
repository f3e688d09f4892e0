import pytest

from tests.io.exports import as_text


@pytest.fixture
def write(tmp_path):
    """Saves bytes, or rows as oTree would, and returns the path."""

    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else as_text(content))
        return tmp_path / name

    return save
