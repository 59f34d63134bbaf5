"""Files as other tools write them."""

import json
import warnings

import networkx as nx
import numpy as np
import pytest

from qswitch_env import InputWarning, QSwitchError, Switch, load_switch

HARDWARE = {"generation": 0.3, "decoherence": 0.03, "buffer": 5}
PATH = (("a", "b"), ("b", "c"))


@pytest.fixture
def read(tmp_path):
    def read(name, text=None, note=None, **values):
        """Any note but the expected one fails the test."""
        if text is not None:
            (tmp_path / name).write_text(text)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            if note is None:
                return load_switch(tmp_path / name, **HARDWARE | values)
            with pytest.warns(InputWarning, match=note):
                return load_switch(tmp_path / name, **HARDWARE | values)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "# source,target,swap_success\na,b,0.9\nb,c,0.8",
        "#source,target,swap_success\na,b,0.9\nb,c,0.8",
        "# from the lab\n# columns: u v swap_success\n# in May\na\tb\t0.9\nb\tc\t0.8",
        "% left right swap_success\na b 0.9\nb c 0.8",
        "# swap_success;source;target\n0,9;a;b\n0,8;b;c",
    ],
)
def test_a_header_behind_a_comment_sign(read, text):
    switch = read("x.txt", text, demand=0.1)
    assert (switch.edges, switch.swap_success.tolist()) == (PATH, [0.9, 0.8])


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("source,target\na,b # first\nb,c", None),
        ('a,b # the "first, and best\nb,c,# second', None),
        ("a,b #first\nb,c", None),
        ("a b #first link\nb c # 2, or 3", None),
        ("a,b,0.1# first\nb,c,0.1 #second", None),
        ('# Links from the "lab", 2024\na b\nb c', None),
        ("#measured today\n// by us\na b\nb c", None),
        ("# edges from a to c\na b\nb c", None),
        ("a,b\n#a,c\nb,c", "line 2 starts with #"),
        ("# left,right,capacity\na,b,1\nb,c,1", "third column is read as demand"),
        ("0,1\na,b\nb,c", "column numbers"),
        ("0,1,2\na,b,0.1\nb,c,0.1", "column numbers"),
        (",0,1\n0,a,b\n1,b,c", "column numbers"),
        ("3 2\na b\nb c", "count of nodes and edges"),
        ("2 3\na b 0.1\nb c 0.1", "count of nodes and edges"),
        ("3\n2\na b\nb c", "title"),
    ],
)
def test_comments_numeric_headers_and_counts_are_no_edges(read, text, note):
    assert read("x.txt", text, note, demand=0.1).edges == PATH


@pytest.mark.parametrize(
    ("text", "edges", "note"),
    [
        ("0,1\n1,2\n2,0", ["0–1", "1–2", "2–0"], None),
        ("4 3\n0 1\n1 2\n2 3", ["0–1", "1–2", "2–3"], "count"),
        ("3 2\n1 2\n1 3", ["3–2", "1–2", "1–3"], "taken for an edge; if it counts"),
        ("0,1\n0,1\n1,2", ["0–1", "1–2"], "column numbers"),
        ("0,1\n5,6\n6,7", ["0–1", "5–6", "6–7"], "no other names its nodes"),
        ("#1,#2\n#2,#3", ["#1–#2", "#2–#3"], None),
        ("Port #1,Port #2\nPort #2,C# lab", ["Port #1–Port #2", "Port #2–C# lab"], None),
        ('a,"b # 2"\n"#c",a', ["a–b # 2", "#c–a"], None),
        ("a,b\nb,NA", ["a–b", "b–NA"], "missing value"),
        ("0,1,0.1\n1,2,0.1\n2,0,0.1", ["0–1", "1–2", "2–0"], None),
    ],
)
def test_what_only_looks_like_them_stays(read, text, edges, note):
    assert read("x.csv", text, note, demand=0.1).edge_names == edges


@pytest.mark.parametrize("scope", ['for="all"', "", 'for="graph"', 'for="edge"', 'for="graphml"'])
def test_a_graphml_default_of_any_scope(read, scope):
    text = f"""<?xml version="1.0"?><graphml xmlns="http://graphml.graphdrawing.org/xmlns">
      <key id="s" attr.name="swap_success" attr.type="double" {scope}><default>0.5</default></key>
      <key id="n" for="node" attr.name="name" attr.type="string"/><graph edgedefault="undirected">
      <node id="n0"><data key="n">alice</data></node><node id="n1"><data key="n">bob</data></node><node id="n2"/>
      <edge source="n0" target="n1"/><edge source="n1" target="n2"><data key="s">0.9</data></edge></graph></graphml>"""
    switch = read("x.xml", text, demand=0.1)
    assert (switch.nodes, switch.swap_success.tolist()) == (("alice", "bob", "n2"), [0.5, 0.9])


def test_yamls_null_is_nothing(read):
    switch = read("x.yaml", "name: null\nnodes: {a: ~, b: null}\nedges: [[a, b], [b, 'null']]", demand=0.1)
    assert (switch.name, switch.nodes) == ("x", ("a", "b", "null"))
    with pytest.raises(QSwitchError, match="entry 1: between has None"):
        read("x.yaml", "edges: [[a, null]]", demand=0.1)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("x.txt", nx.write_edgelist),
        ("x.edgelist", lambda graph, path: nx.write_edgelist(graph, path, delimiter=",")),
        ("x.json", lambda graph, path: path.write_text(json.dumps(nx.node_link_data(graph, edges="edges")))),
        ("x.json", lambda graph, path: path.write_text(json.dumps(nx.node_link_data(graph, edges="links")))),
    ],
)
@pytest.mark.parametrize("graph", [nx.path_graph("abc"), nx.petersen_graph(), nx.grid_2d_graph(2, 3)], ids=str)
def test_what_networkx_writes(read, tmp_path, name, write, graph):
    graph = graph.copy()
    write(graph, tmp_path / name)
    assert len(read(name, demand=0.1).edges) == graph.number_of_edges()
    demands = dict(zip(graph.edges, np.linspace(0.01, 0.1, graph.number_of_edges()), strict=True))
    nx.set_edge_attributes(graph, demands, "demand")
    write(graph, tmp_path / name)
    switch = read(name)
    assert dict(zip(map(frozenset, switch.edges), switch.demand, strict=True)) == {
        frozenset(map(str, edge)): demand for edge, demand in demands.items()
    }


def test_node_link_json_keeps_values_names_and_places(read):
    metro = load_switch("metro")
    document = nx.node_link_data(metro.to_networkx(), edges="edges")
    assert load_switch(document) == metro
    text = """{"graph": {"name": "net", "demands": {"0": {"1": 195}}}, "edges": [{"source": 0, "target": 1}],
      "nodes": [{"id": 0, "name": "Gdansk", "pos": [18.6, 54.2]}, {"id": 1, "name": "Lodz"}]}"""
    switch = read("x.json", text, "demands is ignored", demand=0.1)
    assert (switch.edges, switch.positions) == ((("Gdansk", "Lodz"),), {"Gdansk": (18.6, 54.2)})


@pytest.mark.parametrize(
    ("text", "names", "note"),
    [
        (",a,b,c\na,0,0.1,0.05\nb,0.1,0,0.02\nc,0.05,0.02,0", "abc", None),
        ("node;a;b;c\nc;0,05;0,02;-\nb;0,1\na", "abc", None),
        ("a b c\na 0 0.1 0.05\nb 0 0 0.02\nc 0 0 0", "abc", None),
        ("a,b,c\n0,0.1,0.05\n0.1,0,0.02\n0.05,0.02,0", "abc", None),
        ("a,0,0.1,0.05\nb,0.1,0,0.02\nc,0.05,0.02,0", "abc", None),
        (",0,1,2\n0,0,0.1,0.05\n1,0.1,0,0.02\n2,0.05,0.02,0", "012", None),
        ("0 1e-1 0.05\n0.1 0 0.02\n0.05 0.02 0", "012", None),
        ("0 0.06 0.05\n0.04 0 0.01\n0 0.01 0", "012", "two directions are added"),
        (",a,b,c\na,9,0.1,0.05\nb,0.1,9,0.02\nc,0.05,0.02,9", "abc", "diagonal"),
    ],
)
def test_a_demand_matrix(read, text, names, note):
    switch = read("x.csv", text, note)
    assert (switch.nodes, switch.ends.tolist()) == (tuple(names), [[0, 1], [0, 2], [1, 2]])
    assert switch.demand == pytest.approx([0.1, 0.05, 0.02])


def test_an_adjacency_matrix(read, tmp_path):
    np.savetxt(tmp_path / "x.txt", nx.to_numpy_array(nx.cycle_graph(5)))
    assert read("x.txt", demand=0.1) == load_switch("cycle:5")


def test_traffic_counts_need_a_load(read):
    with pytest.raises(QSwitchError, match="give --load"):
        read("x.csv", "a,b,3000\nb,c,1500")
    assert read("x.csv", note="proportions", any_unit=True).demand.tolist() == [1, 0.5]
    assert read("x.csv", "a,b,0.3\nb,c,0.1", any_unit=True).demand.tolist() == [0.3, 0.1]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("x.txt", "?SNDlib native format; type: network\nNODES (\n A ( 0 0 )\n)", "SNDlib's native.*CSV"),
        ("x.xml", '<network xmlns="http://sndlib.zib.de/network"></network>', "SNDlib's XML"),
        ("x.graphml", '<graphml><graph><node id="g"><graph><node id="a"/></graph></node></graph></graphml>', "yEd"),
        ("x.xml", "\n".join(nx.generate_gexf(nx.path_graph(2))), "GEXF.*read_gexf"),
        ("x.txt", "\n".join(nx.generate_pajek(nx.path_graph("ab"))), "Pajek.*read_pajek"),
        ("x.txt", "graph G {\n a -- b\n}", "DOT"),
        ("x.txt", "%%MatrixMarket matrix coordinate\n2 2 1\n1 2", "Matrix Market"),
        ("x.txt", "c test\np edge 2 1\ne 1 2", "DIMACS"),
        ("x.adjlist", "0 1 2\n1 2", "adjacency list"),
        ("x.json", json.dumps(nx.adjacency_data(nx.path_graph(2))), "adjacency JSON"),
        ("x.json", json.dumps(nx.cytoscape_data(nx.path_graph(2))), "Cytoscape"),
        ("x.txt", "New York Chicago {}", "delimiter=','"),
        ("x.txt", "a b {}\nb c {'demand': print(1)}", "line 2.*plain values"),
        ("x.csv", ",a,B,c\na,0,2,1\nb,1,0,1\nc,1,1,0", "'B' is on only one of its top and its side"),
        ("x.csv", ",a,b,c\na,0,x,1\nb,1,0,1\nc,1,1,0", "line 2 of the matrix has 'x'"),
        ("x.json", '{"nodes": [{"id": "a"}], "edges": [{"source": "a", "target": "b"}]}', "no declared node"),
    ],
)
def test_what_we_cannot_read_is_refused_for_its_true_cause(read, name, text, message):
    with pytest.raises(QSwitchError, match=message):
        read(name, text, demand=0.1)


def test_groups_in_an_edge_list(read):
    assert read("x.csv", "node1,node2,node3,demand\na,b,,0.1\na,b,c,0.2").edge_names == ["a–b", "a–b–c"]


def test_a_graph_that_uses_our_newer_names_for_its_own_ends_still_opens():
    graph = nx.Graph([("a", "b", {"fidelity": 0.9})], use="backbone", demand=0.1, **HARDWARE)
    with pytest.warns(InputWarning, match="attribute is ignored") as notes:
        assert (load_switch(graph).is_wide, len(notes)) == (False, 2)


@pytest.mark.parametrize(
    ("text", "demands", "note"),
    [
        ("0,0.1,0.2\n0.1,0,0.3\n0.2,0.3,0", {"0–1": 0.1, "0–2": 0.2, "1–2": 0.3}, None),
        ("0;0,1;0\n0,1;0;5 %\n0;5 %;0", {"0–1": 0.1, "1–2": 0.05}, None),
        (",A,B,C\nA,NaN,0.1,NaN\nB,0.1,NaN,0.3\nC,NaN,0.3,NaN", {"A–B": 0.1, "B–C": 0.3}, "read as no demand"),
        ("x,A,B,Gesamt\nA,0,0.1,0.1\nB,0.1,0,0.1\nGesamt,0.1,0.1,0.2", {"A–B": 0.1}, "totals are left out"),
        (",A,B,All\nA,0,0.1,0.3\nB,0.1,0,0\nAll,0.3,0,0", {"A–B": 0.1, "A–All": 0.3}, "'All' is taken for a node"),
        (",A,B,C\nA,0,0.1,0.1\nB,0.1,0,0.1\nC,0.1,0.1,0", {"A–B": 0.1, "A–C": 0.1, "B–C": 0.1}, None),
        ("0,5,6,7\n5,0,0.1,0\n6,0.1,0,0.2\n7,0,0.2,0", {"5–6": 0.1, "6–7": 0.2}, "taken for names"),
        ("node1,node2,node3,demand\n1,2,-1,0.1\n1,2,3.0,0.05\n2,3,,0.1", {"1–2": 0.1, "1–2–3": 0.05, "2–3": 0.1}, None),
        ("node_a,node_b,node_c,demand\nA,B,-,0.1\nA,D,C,5%", {"A–B": 0.1, "A–D–C": 0.05}, None),
        ("source,target,demand\n1.1,1.2,0.1\n1.2,2.0,0.1", {"1.1–1.2": 0.1, "1.2–2.0": 0.1}, None),
        (",0.1,0.2\n0.1,,0.3\n0.2,0.3,", {"0–1": 0.1, "0–2": 0.2, "1–2": 0.3}, None),
        ("node1;node2;node3;demand\n1;2;3,0;0,05\n2;3;;0,1", {"1–2–3": 0.05, "2–3": 0.1}, None),
        ("1 2 0.1\n2 1 0.1", {"1–2": 0.1}, "both directions"),
    ],
)
def test_totals_gaps_and_numbers_are_no_nodes(read, text, demands, note):
    switch = read("x.csv", text, note)
    assert dict(zip(switch.edge_names, switch.demand, strict=True)) == demands


def test_one_edge_in_both_directions_is_no_count(read):
    assert read("x.edgelist", "1 2\n2 1", "both directions", demand=0.1).edge_names == ["1–2"]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("x.toml", 'edges = [["A", "B", 0.1], ["B", "C", 0.2]]', "may be a weight; give a demand as"),
        ("x.yaml", "edges: [[1, 2, 1.0], [2, 3, 2.0]]", "may be a weight"),
        ("x.json", '{"edges": [["A", "B", 30], ["B", "C", 20]]}', "may be a weight"),
        ("x.csv", "node1,node2,node3,demand\nA,B,30\nA,B,C,5", "line 2: '30' looks like a value"),
        ("x.txt", "A-B 0.1\nB-C 0.1\nA-B-C 0.05", "'A-B' is one cell"),
        ("x.csv", "first,second,third,rate\nA,B,,0.1", "no header that qswitch knows"),
        ("x.csv", "source,target\nA,-", "lacks a node"),
        ("x.csv", "0,1,2\n1,0,3\n2,3,0", "names or values"),
        ("x.csv", "a,b,0.1\nb,a,0.2\nb,c,0.1", "in both directions"),
        ("x.toml", 'min_fidelity = 0.9\nedges = [["A", "B"]]', "--min-fidelity"),
        ("x.toml", 'coherence_time = 50\nedges = [["A", "B"]]', "memory_time.*from_hardware"),
        ("x.yaml", "memory_time: 95%\nedges: [[A, B]]", "memory_time is '95%'"),
        ("x.json", '{"nodes": [{"name": "r1", "type": "QuantumRouter"}], "qconnections": []}', "SeQUeNCe"),
    ],
)
def test_what_would_give_another_switch_is_refused(read, name, text, message):
    with pytest.raises(QSwitchError, match=message):
        read(name, text, **{} if "both" in message else {"demand": 0.1})


def test_a_number_is_a_member_where_it_is_known_as_a_node(read):
    assert read("x.yaml", "edges: [[1, 2, 3]]", demand=0.1).edge_names == ["1–2–3"]
    assert read("x.yaml", "nodes: [0.5]\nedges: [[A, B, 0.5]]", demand=0.1).edge_names == ["A–B–0.5"]
    with pytest.raises(QSwitchError, match="may be a weight"):
        Switch([(0, 1, 0.1)], **HARDWARE, demand=0.1)


def test_percentages_and_words_for_no_limit(read):
    switch = read("x.yaml", "fidelity: 95%\nmemory_time: infinite\ndemand: 7,3 %\nedges: [[A, B]]")
    assert (switch.fidelity[0], switch.memory_time[0], switch.demand[0]) == (0.95, np.inf, 0.073)
