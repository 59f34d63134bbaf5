"""Files as other tools write them."""

import json
import warnings

import networkx as nx
import numpy as np
import pytest

from qswitch_env import InputWarning, QSwitchError, load_switch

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
