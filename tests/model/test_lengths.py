import sys
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tpmppo.model.lengths import OutputLengths


def taught(*requests):
    lengths = OutputLengths()
    for request in requests:
        lengths.observe(*request)
    return lengths


def expected(lengths, prompt, cap, generated=0):
    return lengths.likely([(prompt, cap, generated)], 32).mean()


def test_with_nothing_seen_any_length_up_to_the_cap_is_as_likely():
    assert expected(OutputLengths(), 100, 1024) == pytest.approx(512, rel=0.05)


def test_outputs_count_for_more_than_a_loose_cap():
    assert expected(taught(*[(100, 4096, 40)] * 30), 100, 4096) == 40


def test_the_prompt_and_the_cap_each_tell_requests_apart():
    lengths = taught(*[(100, 1024, 400), (2000, 1024, 50), (100, 64, 60)] * 40)
    assert [expected(lengths, *size) for size in ((100, 1024), (2000, 1024), (100, 64))] == [400, 50, 60]


def test_an_unseen_prompt_size_takes_after_the_others_of_its_cap():
    assert expected(taught(*[(100, 1024, 80), (100, 64, 64)] * 40), 3000, 1024) == 80


def test_an_output_that_has_outlasted_the_short_ones_is_expected_to_be_long():
    lengths = taught(*[(100, 1024, 20), (100, 1024, 600)] * 40)
    assert [expected(lengths, 100, 1024, generated) for generated in (0, 30)] == [310, 600]
    assert 700 < expected(lengths, 100, 1024, 650) < 1024


def test_the_first_to_finish_are_not_taken_for_the_rule():
    assert expected(taught(*[(100, 1024, 5)] * 5), 100, 1024) > 100


def test_admitting_only_one_kind_does_not_change_what_is_known_of_another():
    lengths = taught(*[(2000, 1024, 700)] * 30, *[(100, 1024, 20)] * 1000)
    assert expected(lengths, 2000, 1024) == 700


def test_old_outputs_are_forgotten():
    assert expected(taught(*[(100, 1024, 700)] * 500, *[(100, 1024, 30)] * 100), 100, 1024) == 30


sizes = st.integers(1, 5000)


@given(st.lists(st.tuples(sizes, sizes, sizes), max_size=30), sizes, sizes, st.floats(0, 1))
def test_likely_lengths_lie_between_what_was_generated_and_the_cap(seen, prompt, cap, progress):
    generated = int(progress * cap)
    [likely] = taught(*seen).likely([(prompt, cap, generated)], 8)
    assert min(generated + 1, cap) <= likely[0] <= likely[-1] <= cap
    assert (np.diff(likely) >= 0).all()


def test_it_can_be_read_while_another_thread_observes():
    lengths = OutputLengths()
    observer = threading.Thread(target=lambda: [lengths.observe(n, n, 1 + n // 2) for n in range(1, 1500)])
    interval_s = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        observer.start()
        reads = [expected(lengths, n, n) / n for n in range(1, 1500)]
    finally:
        observer.join()
        sys.setswitchinterval(interval_s)
    assert all(0 < read <= 1 for read in reads)
