import os
from pathlib import Path

import pytest

from tpmppo.service.output import DROPPED_LINES, MAX_UNWRITTEN_BYTES, LossyFile

LINE = b"x" * 1023 + b"\n"


def dropped():
    return DROPPED_LINES.collect()[0].samples[0].value


def test_lines_that_an_unread_pipe_has_no_room_for_are_counted_and_the_rest_arrive_whole():
    reading, writing = os.pipe()
    file, before, lines = LossyFile(writing), dropped(), 3 * MAX_UNWRITTEN_BYTES // len(LINE)
    for _ in range(lines):
        file.write(LINE)
    kept = int(lines - (dropped() - before))
    assert lines / 3 <= kept < lines
    with os.fdopen(reading, "rb") as pipe:
        assert pipe.read(kept * len(LINE)) == kept * LINE
        file.write(b"It goes on.\n")
        assert pipe.readline() == b"It goes on.\n"
    os.close(writing)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="It needs /dev/full")
def test_lines_for_a_full_disk_are_counted():
    with Path("/dev/full").open("wb") as full:
        file, before = LossyFile(full.fileno()), dropped()
        file.write(2 * LINE)
        file.wait_until_written(60)
    assert dropped() == before + 2
