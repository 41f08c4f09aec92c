"""A benchmark's run with other settings never touches or joins the committed records."""

import argparse
import csv
import importlib
import itertools
import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pytest

from benchmarks import qaplib_paper

PAYOFFS = Path(__file__).parents[1] / "benchmarks" / "payoffs"


@pytest.mark.parametrize("committed", sorted(PAYOFFS.glob("*.json")), ids=lambda path: path.stem)
def test_a_study_trains_into_its_own_ledger_unless_told_otherwise(committed, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(PAYOFFS)
    parse = importlib.import_module("harness").parse_study

    def ledger(*words):
        words = [*words, "--data", str(tmp_path), "--out", str(tmp_path / "out")]
        return parse(argparse.ArgumentParser(), words, committed.with_suffix(".py"), "run", ["a"]).ledger

    assert ledger("a") == tmp_path / "out" / committed.name
    assert ledger() == ledger("a", "--ledger", str(committed)) == committed


@pytest.fixture
def instances(tmp_path, monkeypatch):
    """Return a folder of two instances, and work beside a copy of the committed runs."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(qaplib_paper, "RECORDS", Path(shutil.copy(qaplib_paper.RECORDS, tmp_path)))
    monkeypatch.setattr(qaplib_paper, "FIGURE", tmp_path / "qaplib.png")
    (folder := tmp_path / "instances").mkdir()
    for n in (4, 5):
        a, b = np.random.default_rng(n).integers(1, 10, (2, n, n))
        best, order = min(((a * b[np.ix_(p, p)]).sum(), p) for p in itertools.permutations(range(n)))
        (folder / f"n{n}.dat").write_text(" ".join(map(str, [n, *a.flat, *b.flat])))
        (folder / f"n{n}.sln").write_text(" ".join(map(str, [n, best, *np.add(order, 1)])))
    return str(folder)


def test_other_qap_instances_or_another_cap_have_records_of_their_own_and_resume(
    instances, monkeypatch, capsys
):
    before = qaplib_paper.RECORDS.read_bytes()
    qaplib_paper.main([instances])
    assert "2 instances, 3 seeds" in capsys.readouterr().out
    qaplib_paper.main([instances, "--cap", "1"])
    assert len(list(Path("runs").rglob("*.csv"))) == len(list(Path("runs").rglob("*.png"))) == 2
    assert qaplib_paper.RECORDS.read_bytes() == before
    assert not qaplib_paper.FIGURE.exists()
    monkeypatch.setattr(qaplib_paper.fw, "solve_qap", None)
    qaplib_paper.main([instances])
    assert "| 6 of 6 |" in capsys.readouterr().out.rpartition("2 instances")[2]


@pytest.mark.usefixtures("instances")
def test_figure_1_is_drawn_from_the_committed_runs_alone(capsys):
    qaplib_paper.main([])
    rows = list(csv.DictReader(qaplib_paper.RECORDS.read_text().splitlines()))
    fw, dcfw = (
        np.array([int(row["cost"]) for row in rows if row["method"] == each]) for each in ("fw", "dcfw")
    )
    said = capsys.readouterr().out
    assert "66 instances, 3 seeds" in said
    assert f"all runs: {sum(dcfw < fw)} won, {sum(dcfw > fw)} lost, {sum(dcfw == fw)} tied" in said
    assert qaplib_paper.FIGURE.stat().st_size > 5000
