import json
from typing import NamedTuple

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from qswitch_suite.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def qswitch(in_tmp, capsys):
    def run(line, *more):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *more])
        return Outcome(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def scalars():
    def read(folder, tag):
        return [(event.step, event.value) for event in EventAccumulator(str(folder)).Reload().Scalars(tag)]

    return read
