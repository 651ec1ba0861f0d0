import gc
import threading
from itertools import count, islice

import pytest
import torch

from asrkit.kernels.parallel import ordered_map, pipelined, thread_budget


def current_thread(_):
    return threading.get_ident()


def test_results_keep_their_order_when_a_later_item_ends_first():
    second_is_done = threading.Event()

    def work(item):
        if item == 0:
            assert second_is_done.wait(30)
        second_is_done.set()
        return item * item

    with thread_budget(2):
        assert list(ordered_map(work, range(30))) == [item * item for item in range(30)]


def test_work_stays_on_the_calling_thread_without_a_pool():
    caller = {threading.get_ident()}
    with thread_budget(1):
        assert set(ordered_map(current_thread, range(5))) == caller
    with thread_budget(2):
        workers = set(ordered_map(current_thread, range(50)))
    assert len(workers) <= 2
    assert not workers & caller
    assert set(ordered_map(current_thread, range(5))) == caller


def test_a_nested_map_runs_on_its_own_thread():
    def is_inline(_):
        return set(ordered_map(current_thread, range(10))) == {threading.get_ident()}

    with thread_budget(2):
        assert list(ordered_map(is_inline, range(10))) == [True] * 10


def test_items_are_taken_only_a_little_ahead():
    items = count()
    with thread_budget(2):
        assert list(islice(ordered_map(str, islice(items, 1000)), 3)) == ["0", "1", "2"]
    assert next(items) < 20


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_error_arrives_after_the_results_before_it(jobs):
    results, threads = [], set(threading.enumerate())
    with pytest.raises(ZeroDivisionError), thread_budget(jobs):
        results.extend(ordered_map(lambda item: 6 // (3 - item), range(20)))
    assert results == [2, 3, 6]
    assert set(threading.enumerate()) <= threads


def test_torch_has_one_thread_inside_a_budget_and_gets_its_own_back():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with thread_budget(2):
            assert torch.get_num_threads() == 1
            assert set(ordered_map(lambda _: torch.get_num_threads(), range(8))) == {1}
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


def test_a_pipeline_loads_and_works_while_the_last_result_is_used():
    all_three = threading.Barrier(3, timeout=30)

    def step(meeting):
        def run(item):
            if item == meeting:
                all_three.wait()
            assert threading.get_ident() not in set(ordered_map(current_thread, range(3)))
            return item

        return run

    with thread_budget(2):
        results = pipelined(step(meeting=2), step(meeting=1), range(5))
        assert list(map(step(meeting=0), results)) == list(range(5))


@pytest.mark.parametrize("steps", [(lambda x: 1 / x, float), (float, lambda x: 1 / x)])
def test_a_pipeline_raises_a_fault_in_its_turn_and_leaves_no_thread(steps):
    before = threading.active_count()
    results = pipelined(*steps, [2, 1, 0, 4, 5])
    assert list(islice(results, 2)) == [0.5, 1]
    with pytest.raises(ZeroDivisionError):
        next(results)
    del results
    gc.collect()
    assert threading.active_count() == before
