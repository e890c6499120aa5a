"""Saved relaxations."""

import io
import zipfile

import numpy as np
import pytest
import torch
from oracle import random_plain

import gpukcsp
from gpukcsp import InputError, Relaxation


@pytest.mark.parametrize("sdp", ["lowrank", "pairwise", "none"])
def test_a_saved_relaxation_comes_back_whole_and_knows_its_problem(sdp, tmp_path):
    problem, path = random_plain(1, arities=(1, 2)).build(), tmp_path / "r.npz"
    relaxation = gpukcsp.relax(problem, sdp=sdp)
    relaxation.save(path)
    loaded = Relaxation.load(path, problem)
    assert loaded.summary() == relaxation.summary()
    for name in ("vectors", "slack", "clause_values", "beliefs"):
        torch.testing.assert_close(getattr(loaded, name), getattr(relaxation, name), rtol=0, atol=0)
    with pytest.raises(InputError, match="another problem"):
        gpukcsp.solve(random_plain(2, arities=(1, 2)).build(), relaxation=path)


def test_damaged_relaxations_are_refused(tmp_path):
    path = tmp_path / "r.npz"
    gpukcsp.relax(random_plain(1).build(), rank=4).save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))

    def saved(**changes):
        np.savez(stream := io.BytesIO(), **{**arrays, **changes})
        return stream.getvalue()

    with zipfile.ZipFile(boast := io.BytesIO(), "w") as archive, archive.open("rows.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    flipped = whole[:2000] + bytes([whole[2000] ^ 1]) + whole[2001:]
    changed = (
        saved(rows=np.array([{}])),
        saved(bound=np.nan),
        saved(slack=np.zeros(1)),
        saved(format_version=2),
        saved(beliefs=2 * arrays["beliefs"]),
        saved(beliefs=np.ones(1)),
    )
    for content in (b"", whole[:-30], flipped, boast.getvalue(), *changed):
        path.write_bytes(content)
        with pytest.raises(InputError, match="r.npz"):
            Relaxation.load(path)


def test_a_file_without_beliefs_serves_every_scheme_but_the_marginal(tmp_path):
    problem, path = random_plain(1).build(), tmp_path / "r.npz"
    gpukcsp.relax(problem, rank=4).save(path)
    np.savez(path, **{name: array for name, array in np.load(path).items() if name != "beliefs"})
    assert Relaxation.load(path).beliefs is None
    assert "marginal" not in gpukcsp.solve(problem, relaxation=path, samples=64, seed=1).schemes
    with pytest.raises(InputError, match="needs beliefs"):
        gpukcsp.Rounder(problem, Relaxation.load(path), "marginal")
