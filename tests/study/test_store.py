import errno
import json
import os
from pathlib import Path

import pytest

import nnrare
from nnrare import Gate, InputError, NnrareWarning, read_results
from tests.study.planes import NOISE, inputs_failing_with, numbers, plane

X = inputs_failing_with([0.3, 0.2, 0.1, 0.05])


def audit(out, model=None, x=X, noise=NOISE, **options):
    return nnrare.audit_dataset(model or plane(), x, noise, out=out, **{"method": "crude", "samples": 500, **options})


@pytest.fixture
def out(tmp_path):
    return tmp_path / "results.jsonl"


def test_a_line_appears_as_each_result_finishes(out):
    lines = []
    results = audit(out, progress=lambda *_: lines.append(out.read_text().count("\n")))
    assert lines == [2, 3, 4, 5]
    header = json.loads(out.read_text().splitlines()[0])
    assert (header["format"], header["settings"]["seed"], header["inputs"]) == (1, 0, "0:4")
    assert len(header["model"]["sha256"]) == len(header["data"]["sha256"]) == 64
    assert {"python", "torch", "numpy", "scipy"} <= set(header["environment"])
    assert read_results(out).to_dict() == results.to_dict()


def test_a_file_cut_anywhere_resumes_to_the_same_numbers(out):
    expected, whole = numbers(audit(out).records()), out.read_bytes()
    ends = [place + 1 for place, byte in enumerate(whole) if byte == ord("\n")]
    for length in (0, 5, ends[0] - 1, ends[0], ends[0] + 40, ends[2] - 1, ends[2], ends[3] + 1, ends[4] - 2):
        out.write_bytes(whole[:length])
        assert numbers(audit(out).records()) == expected
        assert len([json.loads(line) for line in out.read_text().splitlines()]) == 5
        assert numbers(read_results(out).records()) == expected


def test_finished_work_is_not_done_again(out):
    first, before = audit(out), out.read_bytes()
    assert audit(out, progress=pytest.fail).to_dict() == first.to_dict()
    assert out.read_bytes() == before


def test_a_full_disk_loses_nothing(out, monkeypatch):
    write, room = os.write, [3000]

    def filling(descriptor, data):
        if not room[0]:
            raise OSError(errno.ENOSPC, "No space left on device")
        room[0] -= (written := write(descriptor, data[: room[0]]))
        return written

    with monkeypatch.context() as patch:
        patch.setattr(os, "write", filling)
        with pytest.raises(InputError, match=r"No space left.*resume"):
            audit(out)
    assert 0 < read_results(out).missing < 4
    assert numbers(audit(out).records()) == numbers(audit(None).records())


def test_a_damaged_line_is_announced_and_done_again(out):
    expected, lines = numbers(audit(out).records()), out.read_bytes().splitlines(keepends=True)
    out.write_bytes(b"".join([*lines[:2], b"\0\xff" * 9 + b"\n", *lines[3:]]))
    with pytest.warns(NnrareWarning, match="line 3"):
        assert numbers(audit(out).records()) == expected


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"seed": 1}, "seed 0, not 1"),
        ({"samples": 600}, "samples 500, not 600"),
        ({"noise": "gaussian:2"}, "noise gaussian:1, not gaussian:2"),
        ({"clip": (-9, 9)}, "clip unset"),
        ({"normalize": (0, 2)}, "normalize unset"),
        ({"gate": Gate(0.1)}, "fail-above unset"),
        ({"x": X * 2}, "other data"),
        ({"labels": [0, 0, 0, 1]}, "other data"),
        ({"model": plane().append(plane(2))}, "another model"),
    ],
)
def test_a_file_from_other_settings_is_refused_and_left_alone(out, change, reason):
    audit(out)
    before = out.read_bytes()[:-9]
    out.write_bytes(before)
    with pytest.raises(InputError, match=reason):
        audit(out, **change)
    assert out.read_bytes() == before


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("my thesis", "not an nnrare result file"),
        ('{"nnrare":"audit","format":2}\n', "format 2.*upgrade"),
        ('{"nnrare":"audit","format":1}\n', "damaged header"),
    ],
)
def test_other_files_are_refused_and_left_alone(out, text, reason):
    out.write_text(text)
    for use in (audit, read_results):
        with pytest.raises(InputError, match=reason):
            use(out)
    assert out.read_text() == text


def test_two_runs_cannot_write_one_file(out):
    def second_run(*_):
        with pytest.raises(InputError, match="another run"):
            audit(out)

    assert len(audit(out, progress=second_run)) == len(read_results(out)) == 4


def test_an_audit_can_grow_unless_its_gate_pools_the_inputs(out, tmp_path):
    audit(out, index="0:2")
    assert [row.index for row in audit(out, index="1:4")] == [1, 2, 3]
    assert numbers(read_results(out).records()) == numbers(audit(None).records())
    audit(tmp_path / "mean.jsonl", index="0:2", gate=Gate(0.5, mean=True))
    with pytest.raises(InputError, match="index 0:2, not 0:4"):
        audit(tmp_path / "mean.jsonl", gate=Gate(0.5, mean=True))


def test_files_join_only_if_their_settings_agree(out, tmp_path):
    parts = [tmp_path / name for name in "abc"]
    for part, options in zip(parts, ({"index": "0:2"}, {"index": "2:4"}, {"index": "2:4", "seed": 1}), strict=True):
        audit(part, **options)
    out.write_bytes(parts[0].read_bytes() + parts[1].read_bytes())
    assert numbers(read_results(out).records()) == numbers(audit(None).records())
    out.write_bytes(parts[0].read_bytes() + parts[2].read_bytes())
    with pytest.raises(InputError, match="mixes two audits"):
        read_results(out)


def test_an_error_is_tried_again_but_not_written_twice(out):
    audit(out, clip=(-1.5, 1))
    before = out.read_bytes()
    assert audit(out, clip=(-1.5, 1)).row(3).error
    assert out.read_bytes() == before


def test_a_run_that_was_refused_leaves_no_file(out):
    with pytest.raises(InputError, match="outside the clip range"):
        audit(out, clip=(0, 1))
    assert not out.exists()


def test_format_1_is_still_read(tmp_path):
    results = read_results(Path(__file__).with_name("format-1.jsonl"))
    assert results.header.gate == Gate(0.01, exclude_wrong=True)
    assert [row.standing for row in results] == ["guaranteed", "guaranteed", "guaranteed", "error"]
    assert results.row(0).interval[0] < 0.1 < results.row(0).interval[1]
    assert results.row(0).estimate.classes == pytest.approx({1: 1.0})
    assert results.row(2).wrong_without_noise
    assert results.pictures(results.row(0)).input.shape == (8, 8, 1)
    assert [row.index for row in results.verdicts[0].blockers] == [3, 0]
    nnrare.write_report(results, tmp_path / "page.html")
