import json
import pickle
import sys
import types

import pandas as pd
import pytest

from qswitch_env import QSwitchError, Switch
from qswitch_env.common import waiting
from qswitch_suite import Results, bench, compare, fidelity_trade, stability, train

LINK = Switch([("a", "b")], generation=0.5, decoherence=0, buffer=1, demand=0.1, memory_time=30)
CALLS = {
    "results": lambda: compare("triangle", {"<b>": "greedy"}, slots=3000, out="x"),
    "stability": lambda: stability("triangle", {"<b>": "greedy"}, precision=0.1, out="x"),
    "fidelity": lambda: fidelity_trade(LINK, {"<b>": "greedy"}, targets=[0.9], precision=0.1, out="x"),
    "tasks": lambda: bench({"<b>": "greedy"}, out="x"),
}


@pytest.mark.parametrize("file", CALLS)
def test_results_are_the_json_and_give_the_csv_as_a_dataframe(in_tmp, two_short_tasks, file):
    results = CALLS[file]()
    assert json.loads(json.dumps(results)) == results == pickle.loads(pickle.dumps(results))
    frame, written = results.to_dataframe("tasks" if file == "tasks" else "results"), pd.read_csv(f"x/{file}.csv")
    assert list(frame.columns) == list(written.columns)
    pd.testing.assert_frame_equal(frame.dropna(axis=1), written.dropna(axis=1), check_dtype=False)
    assert "&lt;b&gt;" in results._repr_html_() and "<b>" not in results._repr_html_()
    with pytest.raises(QSwitchError, match="unknown table"):
        results.to_dataframe("curves")


def test_failures_show_without_a_table():
    assert "Failed: broken" in compare("triangle", {"broken": lambda *_: 1 / 0}, slots=100)._repr_html_()


def test_train_in_python_resumes_and_gives_its_curves(in_tmp):
    first = train("triangle", n_timesteps=512, agents=["greedy"], slots=1000, out="run")
    longer = train(resume="run", n_timesteps=1024)
    assert isinstance(longer, Results) and first["folder"] == "run"
    assert longer.to_dataframe("curves")["steps"].tolist() == [0, 512, 1024]
    with pytest.raises(QSwitchError, match="train takes their names"):
        train(agents=[lambda *_: []])


def test_a_notebook_gets_one_bar_for_long_work_and_none_for_short(monkeypatch):
    frames = []
    handle = types.SimpleNamespace(update=lambda frame, raw: frames.append(frame["text/plain"]))
    display = types.SimpleNamespace(display=lambda frame, **_: frames.append("new") or handle)
    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    with waiting.notebook_bar("short") as show:
        show(0.5)
    monkeypatch.setattr(waiting, "_SECONDS_WORTH_A_BAR", 0)
    with waiting.notebook_bar("long") as show, waiting.notebook_bar("inner") as inner:
        inner(0.1), show(0.5)
    assert frames == ["new", "long 100% took 0 seconds"]
