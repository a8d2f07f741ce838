"""Fail if the package's modules import one another in a circle, even just for type checking."""

import sys
from graphlib import CycleError, TopologicalSorter

import grimp

graph = grimp.build_graph("gravest", cache_dir=None)
imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
try:
    TopologicalSorter(imports).prepare()
except CycleError as error:
    sys.exit("Import cycle: " + " imports ".join(reversed(error.args[1])))
print(f"No import cycle among {len(imports)} modules.")
