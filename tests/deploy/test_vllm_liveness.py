"""Kubernetes' probe of vLLM, against a stand-in whose routes all answer while it makes no token."""

import asyncio
import sys
from pathlib import Path

import pytest

from tests.edge_node.fake_vllm import FakeVllm
from tests.edge_node.nodes import real_time, until

SCRIPT = Path(__file__).parents[2] / "deploy/kubernetes/base/vllm_liveness.py"


@pytest.mark.parametrize(("state", "status"), [("idle", 0), ("full", 0), ("hung", 1)])
@real_time
async def test_only_an_engine_that_makes_no_token_fails(tmp_path, state, status):
    fake = await FakeVllm(tmp_path).start()
    if state != "idle":
        fake.stepping.clear()
    probe = await asyncio.create_subprocess_exec(sys.executable, SCRIPT, fake.url, "1")
    await until(lambda: fake.bodies)
    fake.generated += state == "full"
    assert await probe.wait() == status
    await fake.kill()
