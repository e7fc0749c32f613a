from testbed.cell_scenario import write_scenario
from tests.controller.core import status
from tpmppo import load_scenario


def test_a_node_has_a_prefix_cache_only_if_its_engine_confirms_hits(tmp_path):
    cell = load_scenario("chat-h100")
    nodes = [status(cell, f"node-{n}", hit_share=share) for n, share in enumerate((1, 0.3, 0.01), 1)]
    write_scenario(path := tmp_path / "cell.toml", nodes)
    assert [kind.gpu.prefix_caching for kind in load_scenario(path).kinds] == [True, True, False]
