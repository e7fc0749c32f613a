import asyncio
from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from tpmppo.service.streaming import whole_events


@given(st.sets(st.integers(0, 40)))
def test_a_stream_survives_chunks_split_anywhere(cuts):
    stream = 'data: "Grüße 🌍"\n\ndata: [DONE]\n\n'.encode()
    edges = [0, *sorted(cuts), 99]

    async def chunks():
        for start, end in pairwise(edges):
            yield stream[start:end]

    async def regrouped():
        return [events async for events in whole_events(chunks())]

    groups = asyncio.run(regrouped())
    assert b"".join(groups) == stream
    assert all(group.decode().endswith("\n\n") for group in groups)
