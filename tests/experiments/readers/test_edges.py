import pandas as pd
import pytest

from jaxdebias.experiments.readers.edges import read_edges
from jaxdebias.experiments.readers.errors import InputError
from jaxdebias.experiments.readers.reading import Reading

TEXT = "Médici,Pazzi\nPazzi,Ginori\nPucci\n"
NAMES = ["Médici", "Pazzi", "Ginori", "Pucci"]
PAIRS = pd.DataFrame([["Médici", "Pazzi"], ["Pazzi", "Ginori"], ["Pucci", None]])
SQUARE = pd.DataFrame([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]], NAMES, NAMES)
WEIGHTED = "Médici,Pazzi,2\nPazzi,Ginori,0.5\nGinori,Pucci,0.0\n"
FORMS = {
    "bare": TEXT,
    "header": "Source,Target\n" + TEXT,
    "numbered header": "family1,family2\n" + TEXT,
    "lettered header": "Family A,Family B\n" + TEXT,
    "title": "Ties, in 1430\n\nfrom,to\n" + TEXT,
    "more columns": "year,from,to\n1430,Médici,Pazzi\n1430,Pazzi,Ginori\n,Pucci,\n",
    "semicolons": TEXT.replace(",", ";").encode("cp1252"),
    "networkx": "# a graph\nMédici Pazzi {}\nPazzi Ginori {}\nPucci\n",
    "repeated and reversed": TEXT + "Médici,Pazzi\nGinori,Pazzi\n",
    "pandas": PAIRS.to_csv(),
    "pandas without an index": PAIRS.to_csv(index=False),
    "R's default names": "V1,V2\n" + TEXT,
    "write.table": '"from" "to"\n"1" "Médici" "Pazzi"\n"2" "Pazzi" "Ginori"\n"3" "Pucci" ""\n',
    "write.table, any names": '"a" "b"\n"1" "Médici" "Pazzi"\n"2" "Pazzi" "Ginori"\n"3" "Pucci" ""',
    "weights": "source,target,Weight\n" + WEIGHTED,
    "weights under any names": "lender,borrower,value\n" + WEIGHTED,
    "weights from pandas": "0,1,2\n" + WEIGHTED,
    "weights without a header": WEIGHTED,
    "weighted networkx": "Médici Pazzi {}\nPazzi Ginori {'weight': 2}\nGinori Pucci {'weight': 0}",
    "matrix": SQUARE.to_csv(),
    "matrix under a title": "Ties\n" + SQUARE.to_csv(index_label="family"),
    "matrix with column names": SQUARE.to_csv(index=False),
    "matrix with row names": SQUARE.to_csv(header=False),
    "matrix from write.table": SQUARE.to_csv(sep=" ", index_label=False, quoting=2),
    "matrix in another order": SQUARE[NAMES[::-1]].to_csv(),
    "matrix of truths": SQUARE.astype(bool).to_csv(),
    "matrix with blanks": SQUARE.to_csv().replace("0", ""),
    "fenced": f"```csv\n{TEXT}```",
    "matrix with capitals": SQUARE.rename(columns=str.upper).to_csv(),
    "self-loop": TEXT.replace("Pucci", "Pucci,Pucci"),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_a_file_does_not_count(saved, form):
    graph = read_edges(saved(FORMS[form]), max_nodes=4)
    assert graph.nodes == NAMES
    assert graph.edges.tolist() == [[0, 1], [1, 2]]
    assert graph.adjacency.sum(axis=0).tolist() == [1, 2, 1, 0]


def test_the_notes_say_what_was_merged_or_left_out(saved):
    graph = read_edges(saved(TEXT + "Pazzi,Médici\nPazzi,Pazzi\nPAZZI,Ginori\n"), max_nodes=9)
    assert graph.notes == [
        "Repeated or reversed edges, counted once: 1.",
        "Self-loops, left out: 1.",
        "Isolated nodes, kept: Pucci.",
        "Names that look alike, kept apart: Pazzi, PAZZI.",
    ]


@pytest.mark.parametrize(
    ("text", "keys", "edges", "note"),
    [
        ("0,1\n1,2\n2,3", {}, "01 12 23", "If it is the header that pandas writes"),
        ("0,1\n1,2\n2,3", {"header": True}, "12 23", "Row 1 is the header"),
        ("0,1\n2,3\n3,4", {}, "01 23 34", "set header = true"),
        ("0,1\n5,6\n6,7", {}, "56 67", "set header = false"),
        ("a,b\n1,2\n2,3", {}, "12 23", "Row 1 is the header"),
        ("a,b\nc,d\nd,e", {"header": False}, "ab cd de", ""),
        ("1,2.0\n2,3.0", {}, "12 23", "merged: 2.0 = 2"),
        ("u,v,weight\na,b,0\nb,c,1", {}, "bc", "Edges of weight 0, left out: 1"),
        ("u,v,weight\na,b,0%\nb,c,5%", {}, "bc", "Edges of weight 0, left out: 1"),
        ("u,v,weight\na,b,$0.00\nb,c,$5", {}, "bc", "Edges of weight 0, left out: 1"),
        ("u,v,year\na,b,0\nb,c,1", {}, "ab bc", "name it weight"),
        ("1,2,5\n2,3,0\n1,3,7", {}, "12 13", "source, target and weight"),
        ("0,5,7\n1,5,8", {"row_names": True}, "57 58", ""),
        ("a,b\nb,NA\nb,c", {"drop_missing": True}, "ab bc", "left out: 1 of 3"),
        ("u,v,w\na,b,1\nb,c,", {"drop_missing": True}, "ab", "left out: 1 of 2 (row 3)"),
        (",a,b,Total\na,0,1,1\nb,1,0,0\nTotal,1,0,0", {}, "ab aT", "adjacency"),
        ("0,1,1\n1,0,0\n1,0,0", {}, "12 13", "adjacency matrix of 3 nodes"),
        ("0,1,2\n0,1,1\n1,0,0\n1,0,0", {}, "01 02", "adjacency matrix of 3 nodes"),
        (",0,1,2\n0,0,1,1\n1,1,0,0\n2,1,0,0", {}, "01 02", "adjacency matrix of 3 nodes"),
        ('"V1" "V2" "V3"\n"1" 0 1 1\n"2" 1 0 0\n"3" 1 0 0', {}, "12 13", "adjacency"),
        ("0,1,0\n1,0,0\n2.5,0,0", {}, "12 13", "not symmetric"),
    ],
)
def test_a_guess_is_noted_and_a_key_overrules_it(saved, text, keys, edges, note):
    graph = read_edges(saved(text), Reading(**keys), max_nodes=9)
    assert [graph.nodes[i][0] + graph.nodes[j][0] for i, j in graph.edges] == edges.split()
    assert note in " ".join(graph.notes)


def test_nodes_named_like_a_header_are_nodes(saved):
    assert len(read_edges(saved("node1,node2\nnode2,node3\n"), max_nodes=3).edges) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + "Pucci,Strozzi", "row 4: .* limit of 4"),
        (TEXT + "Pucci,NA", "row 4: a name is missing"),
        ("lender,borrower\n" + TEXT, "row 1: .* could be a title, a header or data"),
        ("Business ties\n" + TEXT, "row 1: .* could be a title, a header or data"),
        ("0,1,1,0\n1,0,1,0\n1,1,0,1\n", "row 1: the row has 4 cells, not 2.* must be square"),
        ("0,5,7\n1,5,8\n", "row 1: .* row names or nodes"),
        (",x,y,z\na,0,1,1\nb,1,0,0\nc,1,0,0\n", "row 2: no column is named 'a'"),
        ("0,1,NA\n1,0,1\n0,1,0\n", "row 1: the tie to 3 is missing"),
        ("0,0,0,0,0\n" * 5, "row 5: .* limit of 4"),
        ("u,v,weight\n" + WEIGHTED + "Total,,2.5", "row 5: .* totals"),
        (SQUARE.to_csv() + "Total,1,2,1,0", "row 6: .* totals"),
        (SQUARE.to_csv().replace("1", "#REF!"), "row 2, column 3: '#REF!' is no number"),
        ("source,target\na,b\nb,#REF!", "row 3, column 2: .* a spreadsheet's error"),
        ("source,target,weight\na,b,1\nb,c,NA\nc,d,\nd,a,0", "row 3: the weight is missing"),
        ("a,b,1\nb,c,\nc,d,2", "row 2: the weight is missing"),
        ("a b {}\nb c {'weight': nan}", "row 2: the weight is missing"),
        ("u,v,weight\na,b,1\nc,,2", "row 3: a name is missing"),
        ('*Vertices 3\n1 "a"\n2 "b"\n3 "c"\n*Edges\n1 2\n2 3', "row 1: .* a Pajek file"),
        ("graph [\nnode [\nid 1\n]\n]", "row 1: .* a GML file"),
        ("graph {\na--b\nb--c\n}", "row 1: .* a DOT file"),
        (",a,b,Total\na,0,1,1\nb,1,0,1\nTotal,1,1,2", "row 4: .* totals"),
        (SQUARE[:3].to_csv(), "row 1: an adjacency matrix of 3 rows needs as many columns"),
        (SQUARE[:3].to_csv(index=False), "row 1: the row has 4 cells, not 2"),
        ("source,target\n", "at least two nodes"),
    ],
)
def test_a_mistake_names_the_file_the_row_and_the_cause(saved, text, message):
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        read_edges(saved(text), max_nodes=4)
