import pytest

from laplace_nn.events import read_log


@pytest.fixture
def read(tmp_path):
    """Reads text, bytes, or a header and rows of values."""

    def read(content, rows=(), **settings):
        if rows:
            content += "".join("\n" + ",".join(map(str, row)) for row in rows)
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, **settings)

    return read
