"""One small file of each format."""

SAMPLES = {
    "json": '{"variables": {"x": 3, "café": ["red", "blue"]},\n "constraints": [\n'
    '  {"clause": {"x": 0, "café": "red"}, "weight": 2, "name": "first choice"},\n'
    '  {"scope": ["x", "café"], "allowed": [[1, "red"], [2, "blue"]]},\n'
    '  {"scope": ["x"], "scores": [[[1], 0.5], [[2], null]], "default": 1},\n'
    '  {"scope": ["x", "café"], "forbidden": [[0, "blue"]], "hard": true}]}\n',
    "wcsp": "café 3 3 3 20\n2 3 3\n1 0 0 1\n1 4\n-2 0 1 1 2\n0 0 20\n1 2 0\n2 0 2 1 -1\n",
    "cnf": "c café\np cnf 3 4\n1 -2 0\n2 3 0\n-1 -3 0\n-1 2 -3 0\n",
    "wcnf": "c café\nh 1 2 0\n3 -1 0\n2 -2 3 0\n1 -3 0\n",
    "gset": "4 4\n1 2 1\n2 3 -1\n3 4 2\n4 1 1\n",
    "col": "c café\np edge 3 3\ne 1 2\ne 2 3\ne 1 3\n",
    "cfn": '{"problem": {"name": "café", "mustbe": "<9.5"},\n'
    '"variables": {"a": ["lo", "hi"], "b": 3},\n"functions": {\n'
    '"f": {"scope": ["a", "b"], "costs": [0, 1.5, -2, 0, 0, "inf"]},\n'
    '"g": {"scope": ["b"], "defaultcost": 1, "costs": [2, 0]},\n'
    '"h": {"scope": ["a", "b"], "type": "salldiff", "params": {"metric": "var", "cost": 2}}}}\n',
    "opb": "* #variable= 3 #constraint= 2\n* café\nmin: +2 x1 -1 x2 ~x3 ;\n+1 x1 +4 x2 >= 1 ;\n+1 x1 +1 x3 = 1 ;\n",
    "qubo": "c café\np qubo 0 3 1 2\n0 0 -1\n0 1 2.5\n1 2 -3\n",
    "coo": "# vartype=SPIN\n# café\n0 0 -1\n0 7 2.5\n7 2 -3\n",
    "edgelist": "# a graph\ncafé bar {'weight': 2.5}\nbar inn {}\ninn café {}\n",
    "mtx": "%%MatrixMarket matrix coordinate real symmetric\n% café\n3 3 2\n2 1 1.5\n3 2 2\n",
    "uai": "MARKOV\n2\n2 3\n2\n1 0\n2 0 1\n2\n0.3 0.7\n6\n1 2.5 0 1e-3 4 1\n",
    "xml": '<instance format="XCSP3" type="CSP">\n<!-- café -->\n<variables>\n<array id="x" size="[3]"> 1..3 </array>\n'
    '<var id="y"> -1 4 </var>\n</variables>\n<constraints>\n<group>\n<extension>\n<list> %0 %1 </list>\n'
    "<conflicts> (1,1)(2,2)(3,*) </conflicts>\n</extension>\n<args> x[0..1] </args>\n<args> x[1] x[2] </args>\n"
    "</group>\n<slide><list> x[] </list><extension><list> %0 y </list><supports> (1,4)(2,4) </supports></extension>"
    "</slide>\n<instantiation><list> y </list><values> 4 </values></instantiation>\n</constraints>\n</instance>\n",
}


def options(suffix):
    return {"colors": 2} if suffix == "col" else {}
