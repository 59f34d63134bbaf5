"""Every key, column and row is used or named in a note, and a doubt about the nodes shows the --columns to give."""

import re
import warnings

import networkx as nx
import pytest

from qswitch_env import QSwitchError, load_switch

HARDWARE = {"generation": 0.3, "decoherence": 0.03, "buffer": 3}
TRIANGLE = {"A–B": 0.1, "B–C": 0.05, "A–C": 0.02}
GEPHI_EDGES = """Source,Target,Type,Id,Label,timeset,Weight
A,B,Undirected,0,,,0.1
B,C,Undirected,1,,,0.05
A,C,Undirected,2,,,0.02
"""
GEPHI_GML = """Version 1
graph
[
  Creator Gephi
  node
  [
    id 0
    label "A"
  ]
  node
  [
    id 1
    label "B"
  ]
  edge
  [
    source 0
    target 1
    value 1.0
    demand "0.1"
  ]
]
"""


@pytest.fixture
def read(tmp_path):
    def read(text, name="x.csv", **values):
        """The demand by edge, and the notes."""
        (tmp_path / name).write_text(text)
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            switch = load_switch(tmp_path / name, **HARDWARE | values)
        return dict(zip(switch.edge_names, switch.demand, strict=True)), [str(note.message) for note in notes]

    return read


def refusal(read, text, **values):
    with pytest.raises(QSwitchError) as caught:
        read(text, **values)
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "columns", "edges"),
    [
        ("A,B\nB,C\nA,C,D", "node,node,node", ["A–B", "B–C", "A–C–D"]),
        ("1,2\n2,3\n1,3,4", "node,node,node", ["1–2", "2–3", "1–3–4"]),
        ("1,2,3\n1,2,4\n3,4,5", "node,node,node", ["1–2–3", "1–2–4", "3–4–5"]),
        ("1 -> 2\n2 -> 3\n3 -> 4", "node,-,node", ["1–2", "2–3", "3–4"]),
        ("A -- B\nB -- C", "node,-,node", ["A–B", "B–C"]),
        ("0,1,2\n1,2,3\n2,3,4\n3,4,1", "-,node,node", ["1–2", "2–3", "3–4", "4–1"]),
        ("0,A,B,0.1\n1,B,C,0.2", "-,node,node,demand", ["A–B", "B–C"]),
        ('"","Var1","Var2","Freq"\n"1","A","B",0.1\n"2","B","C",0.2', "-,node,node,demand", ["A–B", "B–C"]),
        ("town,partner\nA,B\nB,C", "node,node", ["A–B", "B–C"]),
        ("user,town,demand\nA,Bern,0.1\nB,Bern,0.2", "node,node,demand", ["A–Bern", "B–Bern"]),
    ],
)
@pytest.mark.parametrize("override", [{}, {"demand": 0.1}], ids=["as it is", "with a demand"])
def test_a_doubt_about_the_nodes_shows_the_columns_that_read_the_file(read, text, columns, edges, override):
    assert f"Give --columns {columns} if" in refusal(read, text, **override)
    assert list(read(text, columns=columns, demand=0.1)[0]) == edges


@pytest.mark.parametrize(
    "text",
    [
        "id,distance_km,demand\n1,10,0.1\n2,25,0.05",
        "user,distance_km,demand\nA,10,0.1\nB,25,0.05",
        "pair,demand,length_km\nA-B,0.1,10\nB-C,0.05,25",
    ],
)
def test_any_two_other_columns_are_not_the_nodes(read, text):
    assert re.search("cannot tell which of the columns.*--columns", refusal(read, text))


@pytest.mark.parametrize(
    "text",
    [
        "client,server,demand\nA,S,0.1\nB,S,0.2",
        "station 1,station 2,demand\nA,S,0.1\nB,T,0.2",
        "hub,user,demand\nBern,A,0.1\nBern,B,0.2",
        "user,hub,demand\nn1,n0,0.1\nn2,n0,0.2",
        "from_id,to_id,demand\n10,20,0.1\n30,40,0.2",
        "this,that,demand\n1,2,0.1\n2,3,0.2",
        "0 1 0.1\n1 2 0.2",
    ],
)
def test_columns_that_show_themselves_as_nodes_need_no_option(read, text):
    assert list(read(text)[0].values()) == [0.1, 0.2]


@pytest.mark.parametrize("text", [GEPHI_EDGES, "Source,Target,Demand (req/slot)\nA,B,0.1\nB,C,0.05\nA,C,0.02"])
def test_the_advice_for_a_missing_demand_keeps_the_files_rates(read, text):
    assert read(text, columns=re.search(r"--columns (\S+)", refusal(read, text))[1]) == (TRIANGLE, [])


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("Source,Target,Demand\nA,B,0.1\nB,C,0.05\nA,C,0.02\nTotal,All,0.17", "line 5 is taken for a total"),
        ("Source,Target,Demand\nA,B,0.1\nB,C,0.05\nA,C,0.02\nSum,,0.17", "line 5 is taken for a total"),
        ("source target demand\n------ ------ ------\nA B 0.1\nB C 0.05\nA C 0.02", "line 2 is taken for a rule"),
        ("| from | to | demand |\n|---|---|--:|\n| A | B | 0.1 |\n| B | C | 0.05 |\n| A | C | 0.02 |", "a rule"),
        ("Lab\nMay\nsource,target,demand\nA,B,0.1\nB,C,0.05\nA,C,0.02", r"line 1 .* title \(also 2\)"),
        ("Lab\n,A,B,C\nA,0,0.1,0.02\nB,0.1,0,0.05\nC,0.02,0.05,0", "line 1 .* title"),
        ('"from" "to" "demand"\n"1" "A" "B" 0.1\n"2" "B" "C" 0.05\n"4" "A" "C" 0.02', "column 1 is ignored"),
        ("source,target,demand\nA,A,0\nA,B,0.1\nA,C,0.02\nB,B,0\nB,C,0.05\nC,C,0", "cells of a matrix"),
        ("source,B,C\nA,0.1,0.02\nB,,0.05", None),
        ("source,B,C,All\nA,0.1,0.02,0.12\nB,,0.05,0.05\nAll,0.1,0.07,0.17", "totals are left out"),
        ('"","V1","V2","V3"\n"A",0,0.1,0.02\n"B",0.1,0,0.05\n"C",0.02,0.05,0', None),
    ],
)
def test_what_is_no_edge_is_left_out_aloud(read, text, note):
    for override in ({}, {"demand": 0.01}):
        demands, notes = read(text, **override)
        assert demands == (dict.fromkeys(TRIANGLE, 0.01) if override else TRIANGLE)
        assert [bool(re.search(note, each)) for each in notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("source,target,demand\nA,B,0.1\nB,C,0.05\nMean,of all,0.075", "line 4 is taken for an edge"),
        ("node1,node2,node3,demand\nA,B,x,0.1\nB,C,x,0.1\nA,B,C,0.1", "'x' is taken for a node"),
    ],
)
def test_what_may_be_no_edge_or_node_is_kept_aloud(read, text, note):
    demands, (found,) = read(text)
    assert (len(demands), note in found) == (3, True)


@pytest.mark.parametrize("gap", ["none", "NULL", "-1.000000000000000000e+00", "---"])
def test_a_groups_spare_cells(read, gap):
    text = f"# node1 node2 node3 demand\n0.0 1.0 {gap} 0.1\n0.0 1.0 2.0 0.02"
    assert read(text) == ({"0–1": 0.1, "0–1–2": 0.02}, [])


@pytest.mark.parametrize("cell", ["0.0333", "0.33333"])
def test_one_odd_cell_does_not_double_a_matrix(read, cell):
    text = f",A,B,C\nA,0,{cell},0.02\nB,0.033333,0,0.05\nC,0.02,0.05,0"
    assert f"row 'A' has {cell} for 'B', and row 'B' has 0.033333" in refusal(read, text)


def test_an_option_does_not_switch_off_a_columns_checks(read):
    assert "demand of line 3 is 'D'" in refusal(read, "source,target,demand\nA,B,0.1\nA,C,D", demand=0.1)
    assert "demand of line 1 is 'n/a'" in refusal(read, "A,B,n/a\nB,C,0.1", columns="node,node,demand", demand=0.1)
    assert "swap_success of line 2 is 7" in refusal(read, "u,v,swap_success\nA,B,7", demand=0.1, swap_success=1)


def test_gephis_gml(read):
    demands, notes = read(GEPHI_GML, "x.gml")
    assert demands == {"A–B": 0.1}
    assert ("'Version' is outside" in notes[0], "'Creator' is ignored (also 'value')" in notes[1]) == (True, True)


@pytest.mark.parametrize(
    ("top", "own", "message"),
    [("swap_sucess = 0.5", "", "'swap_success'"), ("max_swap = 1", "", "'max_swaps'"), ("", "rate = 0.02", "'demand'")],
)
def test_a_misspelt_key_beside_source_and_target_is_refused(read, top, own, message):
    text = f'demand = 0.1\n{top}\n[[edges]]\nsource = "A"\ntarget = "B"\n{own}'
    assert f"did you mean {message}" in refusal(read, text, name="x.toml")


@pytest.mark.parametrize(
    ("name", "lines"),
    [("x.gml", nx.generate_gml), ("x.graphml", nx.generate_graphml), ("x.txt", nx.generate_edgelist)],
)
def test_other_attributes_are_named(read, name, lines):
    graph = nx.Graph([("A", "B", {"demand": 0.1, "colour": "red", "weight": 2.0})])
    demands, notes = read("\n".join(lines(graph)), name)
    assert (demands, "'weight' is ignored" in notes[0], "'colour' is ignored" in notes[1]) == ({"A–B": 0.1}, True, True)


def test_other_keys_of_node_link_json_are_named(read):
    text = '{"author": "us", "nodes": [{"id": "A", "site": 1}, {"id": "B"}], "links": [{"source": "A", "target": "B"}]}'
    assert "'author' is ignored (also 'site')" in read(text, "x.json", demand=0.1)[1][0]


@pytest.mark.parametrize(
    ("text", "columns", "demands"),
    [
        ("x,0.1,0.9,B,A\ny,0.2,0.8,C,B", ["-", "Demand", "swap-success", "node", "node"], {"B–A": 0.1, "C–B": 0.2}),
        ("Titel\nvon;nach;Last\nA;B;0,1", "node,node,demand", {"A–B": 0.1}),
        ("source,target,demand,new\nA,B,0.1,0.2", "node, node, -, demand", {"A–B": 0.2}),
        ("0,1,0.1\n1,0.0,0.1", "node,node,demand", {"0–1": 0.1}),
        (",0,1,2\n0,A,B,0.1", "-,node,node,demand", {"A–B": 0.1}),
    ],
)
def test_columns_say_what_each_holds(read, text, columns, demands):
    assert read(text, columns=columns)[0] == demands


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("node,node", "2 words for 3 columns"),
        ("node,-,demand", "node 2 to 8 times"),
        ("node,nod,demand", "did you mean 'node'"),
        (3, "a word for each column"),
    ],
)
def test_wrong_columns_are_refused(read, columns, message):
    assert message in refusal(read, "A,B,0.1", columns=columns)


def test_columns_are_for_edge_lists_alone(read, qswitch):
    assert "this is none" in refusal(read, '{"edges": [["A", "B"]]}', name="x.json", columns="node,node")
    assert "this is none" in qswitch("show --switch triangle --columns node,node").err
    read("0,A,B,0.1", columns="-,node,node,demand")
    shown = qswitch("show --switch x.csv --columns -,node,node,demand --generation 1 --decoherence 0 --buffer 1 --json")
    assert shown.json["edges"] == [{"between": ["A", "B"], "demand": 0.1, "swap_success": 1}]


LARGE = {
    "titles": lambda n: ("x.csv", "word\n" * n + "A,B\nB,C"),
    "columns": lambda n: ("x.csv", "source,target," + ",".join(f"c{i}" for i in range(n // 4)) + "\nA,B"),
    "quoted cells": lambda n: ("x.csv", "source,target," + '"",' * n + "c # note\nA,B"),
    "comments": lambda n: ("x.csv", "A,B\n" + "#C,D\n" * n + "B,C"),
    "empty lines": lambda n: ("x.gml", "\n" * n + "graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 ] ]"),
    "attributes": lambda n: (
        "x.txt",
        "".join(f"a{i % 50} b{i // 50} {{'k{i}': 1, 'fidelity': {i}}}\n" for i in range(n // 20)),
    ),
}


@pytest.mark.parametrize("shape", LARGE)
def test_a_large_file_gets_few_notes(read, shape):
    name, text = LARGE[shape](80_000)
    demands, notes = read(text, name, demand=0.1)
    assert len(demands) == {"titles": 2, "comments": 2, "attributes": 4000}.get(shape, 1)
    assert len("".join(notes)) < 1000
