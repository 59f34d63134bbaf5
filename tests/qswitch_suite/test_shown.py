import json
import pickle
import shutil
import sys
import types
from pathlib import Path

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


@pytest.mark.slow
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
    with waiting.progress_bar("short") as show:
        show(0.5)
    monkeypatch.setattr(waiting.Bar, "seconds_to_appear", 0)
    with waiting.progress_bar("long") as show, waiting.progress_bar("inner") as inner:
        inner(0.1), show(0.5)
    assert frames == ["new", "long 100% took 0 seconds"]


RELEASES = Path(__file__).parents[1] / "release"


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0"])
def test_results_of_earlier_releases_show_and_give_their_tables(in_tmp, release):
    shutil.unpack_archive(RELEASES / release / "stored.tar.xz")
    files = [*Path().glob("*/results.json"), *Path().glob("*/stability.json")]
    assert len(files) > 1
    for file in files:
        saved = json.loads(file.read_text())
        results, written = Results(saved), pd.read_csv(file.with_suffix(".csv"))
        frame = results.to_dataframe()[written.columns]
        pd.testing.assert_frame_equal(frame.dropna(axis=1), written.dropna(axis=1), check_dtype=False)
        assert f">{saved['results'][0]['agent']}<" in results._repr_html_()
        assert results == json.loads(file.read_text())


def test_a_fidelity_trade_without_limits_shows_its_brackets():
    saved = fidelity_trade(LINK, "greedy", targets=[0.9], precision=0.1)
    (row,) = saved["results"][0]["agents"]
    for key in ("limit", "limit_rate", "interval", "slots_played", "doubt"):  # which 0.2.0 lacked
        del row[key]
    assert f"{row['sustained']:.2f} to " in saved._repr_html_()
    assert saved.to_dataframe()["limit"].isna().all()


@pytest.mark.slow
def test_any_name_is_plain_text_in_latex_and_in_a_notebook(in_tmp):
    results = compare("triangle", {"ε-greedy λ=0.5 Zoë 光 $x$": "greedy"}, slots=100, out="x")
    assert r"$\varepsilon$-greedy $\lambda$=0.5 Zoë {[}U+5149{]} \$x\$" in Path("x/results.tex").read_text("utf-8")
    assert results._repr_html_().startswith('<div class="tex2jax_ignore mathjax_ignore">')
