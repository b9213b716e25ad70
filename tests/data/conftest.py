import pytest

from gpytorch_wave.data.parsing import body, table


@pytest.fixture(params=["as a small file", "as a large file"])
def saved(tmp_path, monkeypatch, request):
    if request.param == "as a large file":
        monkeypatch.setattr(body, "SMALL_BYTES", 0)
        monkeypatch.setattr(table, "_MOST_SORTED", 0)

    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save
