"""The simulated GPU itself, on kernels whose results, counts and faults are known."""

import threading

import pytest
import torch
from gpu_simulator import Fault, Schedule, simulated_gpu, stand_in_device

triton = pytest.importorskip("triton")
tl = pytest.importorskip("triton.language")


@triton.jit
def _integers(a, b, out, count, SIZE: tl.constexpr):
    at = tl.program_id(0) * SIZE + tl.arange(0, SIZE)
    x, y = tl.load(a + at, at < count, 0), tl.load(b + at, at < count, 1)
    tl.store(out + at, x // y + x % y + (x >> 3) * y + tl.max(x) + tl.sum(y), at < count)


@triton.jit
def _reverse(scratch, out, WAITS: tl.constexpr):
    at = tl.arange(0, 128)
    tl.store(scratch + at, at + 1)
    if WAITS:
        tl.debug_barrier()
    tl.store(out + at, tl.load(scratch + 127 - at))


@triton.jit
def _last_block_wins(out):
    tl.store(out, tl.program_id(0) + 1)


@triton.jit
def _copy(source, out, SHIFT: tl.constexpr):
    tl.store(out + tl.arange(0, 128), tl.load(source + tl.arange(0, 128) + SHIFT))


@triton.jit
def _product(a, b, out, depth):
    side = tl.arange(0, 32)
    total = tl.zeros((32, 32), out.dtype.element_ty)
    for at in range(0, depth, 32):
        left, right = tl.load(a + side[:, None] * depth + at + side), tl.load(b + (at + side)[:, None] * 32 + side)
        total = tl.dot(left, right, total, out_dtype=out.dtype.element_ty)
    tl.store(out + side[:, None] * 32 + side, total)


@triton.jit
def _functions(a, out):
    x = tl.load(a + tl.arange(0, 128))
    tl.store(out + tl.arange(0, 128), tl.sin(x) + tl.cos(x) * tl.sqrt(tl.log(x + 1)))


@triton.jit(do_not_specialize=["steps"])
def _follow(successors, out, steps):
    at = tl.arange(0, 128)
    for _ in range(steps):
        at = tl.load(successors + at)
    tl.store(out + tl.arange(0, 128), at)


def zeros(*shape, dtype=torch.int32):
    return torch.zeros(shape, dtype=dtype, device="cuda")


def random_integers(low, high, *shape):
    return torch.randint(low, high, shape, dtype=torch.int32, generator=torch.Generator().manual_seed(low))


def test_integers_divide_towards_zero():
    a, b = random_integers(-999, 999, 200), random_integers(1, 9, 200)
    with simulated_gpu() as gpu:
        _integers[(1,)](a.to("cuda"), b.to("cuda"), out := zeros(200), 200, 256)
        out = out.cpu()
    assert torch.equal(out, a.div(b, rounding_mode="trunc") + a.fmod(b) + (a >> 3) * b + a.max() + b.sum() + 56)
    assert not gpu.races


@pytest.mark.parametrize("order", ["forward", "backward", "random"])
@pytest.mark.parametrize("waits", [False, True])
def test_a_missing_barrier_is_flagged_and_gives_a_wrong_result(order, waits):
    with simulated_gpu(schedule=Schedule(order)) as gpu:
        _reverse[(1,)](zeros(128), out := zeros(128), waits)
        assert bool(gpu.races) != waits
        assert (out.tolist() == list(range(128, 0, -1))) == waits


def test_a_race_between_blocks_is_flagged():
    with simulated_gpu() as gpu:
        _last_block_wins[(2,)](zeros(1))
    assert [race.kind for race in gpu.races] == ["write after write, between blocks"]


@pytest.mark.parametrize("shift", [-1, 1])
def test_one_element_out_of_bounds_faults(shift):
    with simulated_gpu(), pytest.raises(Fault, match="out of bounds"):
        _copy[(1,)](zeros(128), zeros(128), shift)


def test_a_tensor_on_the_host_faults():
    with simulated_gpu(), pytest.raises(Fault, match="source is on the host"):
        _copy[(1,)](zeros(128).cpu(), zeros(128), 0)


@pytest.mark.parametrize("dtype", [torch.int8, torch.bfloat16, torch.float32])
def test_pipelined_products_on_tensor_cores(dtype):
    a, b = random_integers(-99, 99, 32, 160), random_integers(-98, 99, 160, 32)
    with simulated_gpu() as gpu:
        out = zeros(32, 32, dtype=torch.int32 if dtype == torch.int8 else torch.float32)
        _product[(1,)](a.to("cuda", dtype), b.to("cuda", dtype), out, 160)
        assert torch.equal(out.cpu().int(), a @ b)
    assert {"mma", "cp", "ldmatrix"} <= {instruction.name for instruction in gpu.reports[0].instructions}
    assert not gpu.races


def test_library_functions():
    a = torch.linspace(0, 9, 128)
    with simulated_gpu():
        _functions[(1,)](a.to("cuda"), out := zeros(128, dtype=torch.float32))
        assert torch.allclose(out.cpu(), a.sin() + a.cos() * (a + 1).log().sqrt(), atol=1e-6)


def test_the_counts_of_a_chain_of_loads():
    with simulated_gpu() as gpu:
        _follow[(1,)](torch.arange(128, dtype=torch.int32, device="cuda"), zeros(128), 7)
    (report,) = gpu.reports
    loads = sum(count for it, count in report.instructions.items() if it.opcode.startswith("ld.global"))
    assert (loads, report.waits) == (7 * 4, 7)  # by each of four warps
    assert report.sectors == {"successors": 7 * 16, "out": 16}


def test_the_stand_in_refuses_what_a_device_refuses_on_every_thread():
    refusals = []

    def misuse():
        for attempt in (lambda: zeros(2).numpy(), lambda: zeros(2) + torch.ones(2), lambda: torch.ones(2)[zeros(2)]):
            with pytest.raises((TypeError, RuntimeError), match="device"):
                attempt()
            refusals.append(attempt)

    with stand_in_device():
        (thread := threading.Thread(target=misuse)).start()
        thread.join()
    assert len(refusals) == 3
    with stand_in_device("mps"), pytest.raises(TypeError, match="float64"):
        torch.ones(2, device="mps").double()


def test_the_stand_in_counts_waits_and_fills_new_tensors_with_junk():
    with stand_in_device() as traffic:
        there = torch.ones(4, dtype=torch.int32).to("cuda", non_blocking=True) + torch.empty_like(zeros(4))
        assert traffic.waits == 0
        assert there.cpu().min() > 1 and len(there[there > 0]) == 4
    assert (traffic.waits, traffic.bytes_to_device) == (2, 16)
