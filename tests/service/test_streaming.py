import asyncio
from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from tpmppo.service.streaming import pass_on


@given(st.sets(st.integers(0, 40)))
def test_a_stream_survives_chunks_split_anywhere(cuts):
    stream = 'data: "Grüße 🌍"\n\ndata: [DONE]\n\n'.encode()
    edges = [0, *sorted(cuts), 99]

    chunks, groups = filter(None, (stream[start:end] for start, end in pairwise(edges))), []

    async def read():
        return next(chunks, b"")

    async def write(events):
        groups.append(events)

    asyncio.run(pass_on(read, write))
    assert b"".join(groups) == stream
    assert all(group.decode().endswith("\n\n") for group in groups)
