import io
import json
import sys
from typing import NamedTuple

import pytest

from localtri.cli.main import main


class Result(NamedTuple):
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def localtri(monkeypatch, capsys):
    """Runs a command in this process, and checks its exit status."""

    def run(*words, stdin=b"", status=0):
        monkeypatch.setattr(sys, "argv", ["localtri", *map(str, words)])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(stdin))))
        capsys.readouterr()
        with pytest.raises(SystemExit) as end:
            main()
        result = Result(*capsys.readouterr())
        assert end.value.code == status, result.err
        return result

    return run
