import os

import pytest

from gpukcsp import InputError
from gpukcsp.runtime.files import atomic_write, require_writable, write_text


def test_a_failed_write_keeps_the_earlier_file_and_leaves_nothing_else(tmp_path):
    path = tmp_path / "answer"
    write_text(path, "first")
    with pytest.raises(InputError, match="disk is full"), atomic_write(path) as stream:
        stream.write(b"sec")
        raise OSError(28, "the disk is full")
    assert [(it.name, it.read_text()) for it in tmp_path.iterdir()] == [("answer", "first")]


def test_a_write_keeps_links_and_modes(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_text("first")
    target.chmod(0o600)
    link.symlink_to(target)
    write_text(link, "second")
    assert link.is_symlink() and target.read_text() == "second" and target.stat().st_mode & 0o777 == 0o600


def test_a_pipe_is_written_in_place(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_text(pipe, "answer")
    assert os.read(reader, 100) == b"answer" and pipe.is_fifo()
    os.close(reader)


def test_a_folder_or_a_missing_one_is_refused_before_the_work(tmp_path):
    for path in (tmp_path, tmp_path / "missing" / "answer"):
        with pytest.raises(InputError, match="cannot write"):
            require_writable(path)
