import json
from typing import NamedTuple

import pytest
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.util.tensor_util import make_ndarray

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
        """As TensorBoard's server loads them."""
        events = EventAccumulator(str(folder), tensor_size_guidance={"scalars": 0}).Reload().Tensors(tag)
        return [(event.step, make_ndarray(event.tensor_proto).item()) for event in events]

    return read
