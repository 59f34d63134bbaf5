"""Random switches, and the forms in which other libraries usually write them."""

import csv
import json

import networkx as nx
import numpy as np
import pandas as pd
import yaml

NAMES = {"letters": list("ABCDEFG"), "from 0": range(7), "from 1": range(1, 8), "users": [f"user{v}" for v in range(7)]}


def random_demands(seed, names, has_groups):
    """By edge. Every node is on one."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 8))
    edges = {(int(rng.integers(v)), v) for v in range(1, size)}
    for _ in range(rng.integers(2 * size)):
        edges.add(tuple(sorted(rng.choice(size, 2, replace=False).tolist())))
    if has_groups:
        edges |= {tuple(sorted(rng.choice(size, 3, replace=False).tolist())) for _ in range(2)}
    values = rng.integers(1, 100, len(edges)) / 1000 if seed % 4 else np.full(len(edges), 0.05)
    listed = sorted(edges)
    return {tuple(names[v] for v in listed[i]): values[i].item() for i in rng.permutation(len(edges))}


def graph(demands, attribute="demand"):
    found = nx.Graph()
    found.add_nodes_from(sorted({node for edge in demands for node in edge}))
    found.add_weighted_edges_from(((*edge, value) for edge, value in demands.items()), attribute)
    return found


def matrix(demands):
    return nx.to_pandas_adjacency(graph(demands, "weight"))


def with_totals(table):
    table = table.assign(Total=table.sum(axis=1))
    return pd.concat([table, table.sum().to_frame("Total").T])


def frame(demands, nodes=("source", "target")):
    rows = [dict(zip(nodes, edge, strict=False)) | {"demand": value} for edge, value in demands.items()]
    return pd.DataFrame(rows, columns=[*nodes, "demand"])


def long_form(demands):
    return frame(demands | {edge[::-1]: value for edge, value in demands.items()})


def by_csv(path, rows, **dialect):
    with path.open("w", newline="") as file:
        csv.writer(file, **dialect).writerows(rows)


def as_r(path, header, rows, separator=" "):
    """With its quotes, and its row names."""
    numbered = ([str(number), *row] for number, row in enumerate(rows, 1))
    by_csv(path, [header, *numbered], delimiter=separator, quoting=csv.QUOTE_NONNUMERIC)


def triples(demands):
    return [[*edge, value] for edge, value in demands.items()]


def padded(demands, gap):
    return [["node1", "node2", "node3", "demand"], *([*(*edge, gap)[:3], value] for edge, value in demands.items())]


def upper(table):
    return table.where(np.triu(np.ones(table.shape, bool), 1))


GROUP = ("node1", "node2", "node3")
# These hold no names, so their nodes count from 0.
NAMELESS = {
    "savetxt": lambda d, p: np.savetxt(p, matrix(d)),
    "savetxt, commas": lambda d, p: np.savetxt(p, matrix(d), "%g", ","),
    "savetxt, header": lambda d, p: np.savetxt(p, matrix(d), "%.3f", header="demand matrix"),
    "savetxt, upper": lambda d, p: np.savetxt(p, np.triu(matrix(d))),
    "savetxt, lower": lambda d, p: np.savetxt(p, np.tril(matrix(d)), "%g", "\t"),
    "savetxt, edges": lambda d, p: np.savetxt(p, triples(d)),
    "savetxt, edges, header": lambda d, p: np.savetxt(p, triples(d), delimiter=",", header="source,target,demand"),
    "pandas, bare matrix": lambda d, p: matrix(d).to_csv(p, header=False, index=False),
    "csv, bare matrix": lambda d, p: by_csv(p, matrix(d).to_numpy().tolist(), delimiter=";"),
}
PAIRS = {
    "pandas, matrix": lambda d, p: matrix(d).to_csv(p),
    "pandas, matrix, top only": lambda d, p: matrix(d).to_csv(p, index=False),
    "pandas, matrix, side only": lambda d, p: matrix(d).to_csv(p, header=False),
    "pandas, matrix, no corner": lambda d, p: matrix(d).to_csv(p, index_label=False),
    "pandas, matrix, German": lambda d, p: matrix(d).to_csv(p, sep=";", decimal=",", index_label="von/nach"),
    "pandas, matrix, NaN": lambda d, p: matrix(d).replace(0, np.nan).to_csv(p, na_rep="NaN"),
    "pandas, upper triangle": lambda d, p: upper(matrix(d)).to_csv(p),
    "pandas, totals": lambda d, p: with_totals(matrix(d)).to_csv(p),
    "pandas, row totals": lambda d, p: matrix(d).assign(Sum=matrix(d).sum(axis=1)).to_csv(p, index_label="node"),
    "pandas, pivot": lambda d, p: long_form(d).pivot_table("demand", "source", "target", "sum", margins=True).to_csv(p),
    "pandas, stack": lambda d, p: matrix(d).stack().rename_axis(["source", "target"]).rename("demand").to_csv(p),
    "R, table": lambda d, p: as_r(p, ["from", "to", "demand"], triples(d)),
    "R, table, no names": lambda d, p: as_r(p, ["V1", "V2", "V3"], triples(d)),
    "R, csv, no names": lambda d, p: as_r(p, ["", "V1", "V2", "V3"], triples(d), ","),
    "MATLAB, table": lambda d, p: by_csv(p, [["Var1", "Var2", "Var3"], *triples(d)]),
    "MATLAB, graph": lambda d, p: by_csv(p, [["EndNodes_1", "EndNodes_2", "demand"], *triples(d)]),
    "pandas, edges": lambda d, p: frame(d).to_csv(p),
    "pandas, edges, no header": lambda d, p: frame(d).to_csv(p, header=False, index=False),
    "pandas, edges, no names": lambda d, p: pd.DataFrame(triples(d)).to_csv(p),
    "pandas, both directions": lambda d, p: long_form(d).to_csv(p, index=False),
    "networkx, edgelist": lambda d, p: nx.write_edgelist(graph(d), p),
    "networkx, one attribute": lambda d, p: nx.write_edgelist(graph(d), p, data=["demand"]),
    "networkx, weighted": lambda d, p: nx.write_weighted_edgelist(graph(d, "weight"), p),
    "networkx, directed": lambda d, p: nx.write_edgelist(graph(d).to_directed(), p),
    "networkx, GraphML": lambda d, p: nx.write_graphml(graph(d), p),
    "networkx, directed GraphML": lambda d, p: nx.write_graphml(graph(d).to_directed(), p),
    "networkx, GML": lambda d, p: nx.write_gml(graph(d), p),
    "networkx, node-link.json": lambda d, p: p.write_text(json.dumps(nx.node_link_data(graph(d), edges="edges"))),
    "csv, edges": lambda d, p: by_csv(p, triples(d)),
    "csv, quoted": lambda d, p: by_csv(p, [["from", "to", "demand"], *triples(d)], quoting=csv.QUOTE_ALL),
}
GROUPS = {
    "pandas, groups": lambda d, p: frame(d, GROUP).to_csv(p, index=False),
    "pandas, groups, NA": lambda d, p: frame(d, ("user_a", "user_b", "user_c")).to_csv(p, na_rep="NA"),
    "pandas, groups from 0": lambda d, p: frame(d, ("node0", "node1", "node2")).to_csv(p, index=False),
    "csv, dashes": lambda d, p: by_csv(p, padded(d, "-"), dialect="excel-tab"),
    "csv, none": lambda d, p: by_csv(p, padded(d, "none")),
    "csv, None": lambda d, p: by_csv(p, padded(d, None)),
}
DOUBTFUL = {
    "pandas, bare upper triangle": lambda d, p: upper(matrix(d)).to_csv(p, header=False, index=False),
    "pandas, bare lower triangle": lambda d, p: upper(matrix(d)).T.to_csv(p, header=False, index=False),
    "pandas, one-way pivot": lambda d, p: frame(d).pivot_table("demand", "source", "target").to_csv(p),
    "pandas, index and no header": lambda d, p: frame(d).to_csv(p, header=False),
    "pandas, one-way totals": lambda d, p: frame(d).pivot_table("demand", "source", "target", "sum", 0, True).to_csv(p),
    "csv, short rows": lambda d, p: by_csv(p, [[*GROUP, "demand"], *triples(d)]),
    "csv, joined names": lambda d, p: by_csv(p, [["-".join(map(str, edge)), value] for edge, value in d.items()]),
    "weighted edges.json": lambda d, p: p.write_text(json.dumps({"edges": triples(d)})),
    "weighted edges.yaml": lambda d, p: p.write_text(yaml.dump({"edges": triples(d)})),
}
WRITERS = NAMELESS | PAIRS | GROUPS | DOUBTFUL


def demands_for(form, seed, naming):
    is_nameless = form in NAMELESS or "bare" in form
    return random_demands(seed, NAMES["from 0" if is_nameless else naming], form in GROUPS)
