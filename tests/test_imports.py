from graphlib import TopologicalSorter

import grimp


def test_no_modules_import_each_other_in_a_cycle():
    graph = grimp.build_graph("nmar_jax", cache_dir=None)
    # A result imports this only when it is pickled.
    graph.remove_import(importer="nmar_jax.inference.estimands.base", imported="nmar_jax.inference.restoring.pickling")
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)
