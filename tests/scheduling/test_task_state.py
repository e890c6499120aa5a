import numpy as np

from gpukcsp.scheduling.task import Found, TaskState


def test_starts_are_copies_and_come_in_rotation():
    starts = [np.full(2, value, np.int32) for value in range(2)]
    state = TaskState(starts, Found(0, starts[0]), [1])
    state.next_start()[:] = 7
    assert [state.next_start()[0] for _ in range(3)] == [1, 0, 1]
