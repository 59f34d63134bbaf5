"""Where a number or a cell's place is in doubt the file is refused, and what only looks like that is read."""

import warnings

import pytest

from qswitch_env import QSwitchError, load_switch

HARDWARE = {"generation": 0.9, "decoherence": 0.01, "buffer": 2, "requests": "poisson"}
HEADER = "source,target,demand\n"
TRIANGLE = {"a–b": 0.02, "a–c": 0.04, "b–c": 0.01}


@pytest.fixture
def read(tmp_path):
    def read(text, name="x.csv", **values):
        """The switch, and the notes as one text."""
        (tmp_path / name).write_text(text, "utf-8")
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            switch = load_switch(tmp_path / name, **HARDWARE | values)
        return switch, "\n".join(str(note.message) for note in notes)

    return read


def demands_of(switch):
    return dict(zip(switch.edge_names, switch.demand, strict=True))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + 'a,b,"1,200"\nb,c,300\nc,d,"2,400"', "line 2: .* comma in '1,200' groups thousands"),
        (HEADER + 'a,b,"1,200"\nb,c,0.5', "comma in '1,200'"),
        ("source;target;demand\na;b;1.200\nb;c;950", "point in '1.200' .* write 1200 or 1.2000"),
        ("a;b;12.000\nb;c;0,5", "point in '12.000'"),
        (";a;b;c\na;0;1.200;300\nb;1.200;0;40\nc;300;40;0", "point in '1.200'"),
        ("      a     b     c\na        0.05  0.02\nb  0.05        0.01\nc  0.02  0.01", "line 2 has too few cells"),
        ("   a     b     c\na  0  0.05  0.02\nb        0  0.01\nc              0", "line 3 has too few cells"),
        ("0  0.05  0.02\n      0  0.01\n            0", "line 2 has too few cells"),
        ("a b c d\na 0 0.1 0.2 0.3\nb 0 0.4 0.5\nc 0 0.6\nd 0", "line 3 has too few cells"),
        ("u  v  demand  swap_success\na  b  0.05    0.5\nb  c          0.9", "line 3 has too few cells"),
        (HEADER + "a,b,0.05\na,c,0.02\na,Total,0.07\nb,c,0.01\nb,Total,0.01\nGrand Total,,0.08", "line 4 .* subtotal"),
        (HEADER + "a,b,0.05\nc,b,0.02\nAll,b,0.07\nc,d,0.01", "line 4 .* subtotal"),
    ],
)
def test_a_doubt_is_refused_with_its_cause(read, text, message):
    with pytest.raises(QSwitchError, match=message):
        read(text, any_unit=True)


def test_a_comma_that_may_group_thousands_in_a_switch_file_is_refused(read):
    with pytest.raises(QSwitchError, match=r"memory_time is '1,500'.* write 1500 or 1\.500"):
        read("memory_time: 1,500\ndemand: 0.1\nedges: [[a, b]]", "x.yaml")


@pytest.mark.parametrize(
    ("text", "demands"),
    [
        ("a;b;1,200\nb;c;0,25\nc;d;3", {"a–b": 1.2, "b–c": 0.25, "c–d": 3}),
        (HEADER + "a,b,1.125\nb,c,2.250\nc,d,0", {"a–b": 1.125, "b–c": 2.25, "c–d": 0}),
        ("   a     b     c\na\nb  0.02\nc  0.04  0.01", TRIANGLE),
        (",a,b,c,Total\na,,0.02,0.04,0.06\nb,0.02,,0.01,0.03\nc,0.04,0.01,,0.05\nTotal,0.06,0.03,0.05,", TRIANGLE),
        ("\ufeffa,b,0.02\n\ufeffa,c,0.04\n\u200eb,c\u2060,0.01", TRIANGLE),
    ],
)
def test_what_is_in_no_doubt_is_read(read, text, demands):
    assert demands_of(read(text)[0]) == demands


@pytest.mark.parametrize(
    ("name", "text", "note"),
    [
        ("x.csv", "Alice,Bob,0.05\nbob,Eve,0.02\nEve,alice,0.01", "'Bob' and 'bob' differ only in case"),
        ("x.yaml", "demand: 0.1\nedges: [[A, b], [b, a]]", "'A' and 'a' differ only in case"),
        ("x.csv", "u,v,demand,swap_success\na,b,0.05,0.5\nb,c,0.02,", "blank in line 3, and is taken for 1"),
        ("x.csv", HEADER + "a,b,0.05\na,Total,0.5", "'Total' is taken for a node's name"),
    ],
)
def test_an_assumption_gets_a_note(read, name, text, note):
    assert note in read(text, name)[1]


@pytest.mark.parametrize("text", [HEADER + "a,b,0,1\nb,c,0,05", "a,b,0,1\nb,c,0,05", "1,2,0,1\n2,3,0,05", "a,b,1,200"])
def test_no_columns_are_offered_that_would_cut_a_number_in_two(read, text):
    with pytest.raises(QSwitchError, match="a comma in a number") as refused:
        read(text)
    assert "--columns" not in str(refused.value)


@pytest.mark.parametrize(
    ("scope", "name"), [("node", "memories"), ("edge", "max_swaps"), ("edge", "cutoff"), ("graph", "memories")]
)
def test_a_graphml_default_counts_only_where_the_value_belongs(read, scope, name):
    text = f"""<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
      <key id="m" for="{scope}" attr.name="{name}" attr.type="int"><default>2</default></key>
      <graph edgedefault="undirected"><node id="a"/><node id="b"/><edge source="a" target="b"/></graph></graphml>"""
    switch, notes = read(text, "x.graphml", demand=0.1)
    assert (name in switch.changed_values(), f"{name} belongs to" in notes) == (scope == "graph", scope != "graph")
