import itertools
import json
import re
from functools import partial

import numpy as np
import pytest
import torch
from scipy.sparse import coo_array, csr_matrix

import torch_fw as fw
from torch_fw.cli import main
from torch_fw.problems import _local_search
from torch_fw.problems._instance import Instance
from torch_fw.problems._relaxation import _Form
from torch_fw.solvers._atoms import Atom

SAMPLE = "3\n\n0 1 2\n3 0 4\n5 6 0\n\n0 7 1\n2 0 9\n4 3 0\n"
SAMPLE_A, SAMPLE_B = [[0, 1, 2], [3, 0, 4], [5, 6, 0]], [[0, 7, 1], [2, 0, 9], [4, 3, 0]]


def cost(a, b, p):
    return sum(a[i][j] * b[p[i]][p[j]] for i in range(len(p)) for j in range(len(p)))


def random_problem(n, kind):
    a, b = np.random.default_rng(n).integers(-9, 10, (2, n, n))
    return {
        "asymmetric": (a, b),
        "one symmetric": (a + a.T, b),
        "float": (a / 7, b / 3),
        "large": (a * 10**6, b * 1000),
    }[kind]


KINDS = pytest.mark.parametrize("kind", ["asymmetric", "one symmetric", "float", "large"])


@KINDS
@pytest.mark.parametrize("method", ["dcfw", "fw", "random"])
@pytest.mark.parametrize(("maximize", "pairs"), [(False, []), (True, []), (False, [(0, 3), (4, 1)])])
def test_small_problems_match_brute_force(kind, method, maximize, pairs):
    a, b = random_problem(6, kind)
    allowed = [p for p in itertools.permutations(range(6)) if all(p[i] == j for i, j in pairs)]
    best = (max if maximize else min)(cost(a, b, p) for p in allowed)
    result = fw.solve_qap(a, b, method=method, maximize=maximize, partial_match=pairs, max_oracle_calls=50)
    assert tuple(result.permutation) in allowed
    assert result.fun == pytest.approx(best) == cost(a, b, result.permutation)
    assert np.sum((a @ result.x) * (result.x @ b)) == pytest.approx(best)


@KINDS
@pytest.mark.parametrize("compiled", [True, False])
def test_no_swap_improves_a_polished_answer(kind, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(_local_search, "tabu_function", lambda: None)
    a, b = random_problem(35, kind)  # three blocks of lanes, the last one partly filled
    result = fw.solve_qap(a, b, method="random")
    for i, j in itertools.combinations(range(35), 2):
        p = result.permutation.copy()
        p[[i, j]] = p[[j, i]]
        assert np.sum(a * b[np.ix_(p, p)]) >= result.fun - 1e-9


def test_the_relaxation_is_qaplibs_cost_and_decomposition_14_adds_up_to_it():
    a, b = random_problem(5, "float")
    x, instance = torch.rand(5, 5, dtype=torch.float64), Instance(a, b, np.zeros((5, 5)))
    whole, f, g = (_Form(instance, sign, 0.0) for sign in (0, 1, -1))
    ax, xb = a @ x.numpy(), x.numpy() @ b
    assert float(whole(x)) == pytest.approx(np.sum(ax * xb)) == float(f(x) - g(x))
    assert float(f(x)) == pytest.approx(np.sum((ax + xb) ** 2) / 4)
    atom = Atom.of(fw.Birkhoff().vertex(x), x.shape)
    for form in (whole, f, g):
        torch.testing.assert_close(form.apply_sparse(atom), form.apply(atom.dense()))


@pytest.mark.parametrize("method", ["dcfw", "fw"])
def test_the_relaxation_alone_recovers_a_shuffled_graph(method):
    rng = np.random.default_rng(0)
    b, p = rng.random((20, 20)), rng.permutation(20)
    result = fw.solve_qap(b[np.ix_(p, p)], b, method=method, polish=False, maximize=True)
    assert result.permutation.tolist() == p.tolist()


def test_edge_cases_seeds_and_exact_integers():
    assert fw.solve_qap([[3]], [[4]], time_limit=9).fun == 12
    assert fw.solve_qap(np.zeros((4, 4)), np.ones((4, 4)), time_limit=0.05).fun == 0
    assert fw.solve_qap(SAMPLE_A, SAMPLE_B, partial_match=[(0, 2), (1, 1), (2, 0)]).permutation.tolist() == [
        2,
        1,
        0,
    ]
    huge = 2**40 + 1
    assert fw.solve_qap(torch.tensor([[0, huge], [0, 0]]), [[0, huge], [huge, 0]]).fun == huge**2
    state = np.random.get_state()[1].copy(), torch.get_rng_state()
    first, second = (
        fw.solve_qap(*random_problem(20, "float"), seed=3, max_oracle_calls=30) for _ in range(2)
    )
    assert first.permutation.tolist() == second.permutation.tolist()
    assert np.array_equal(np.random.get_state()[1], state[0])
    assert torch.equal(torch.get_rng_state(), state[1])


@pytest.mark.parametrize("sparse", [csr_matrix, coo_array, lambda dense: torch.tensor(dense).to_sparse()])
def test_sparse_matrices_are_solved_as_dense_ones(sparse):
    a, b = random_problem(6, "asymmetric")
    found, expected = fw.solve_qap(sparse(a), sparse(b), method="random"), fw.solve_qap(a, b, method="random")
    assert (found.fun, found.permutation.tolist()) == (expected.fun, expected.permutation.tolist())


@pytest.mark.parametrize(
    "empty", [np.zeros((0, 0)), torch.zeros(0, 0, dtype=torch.int64), csr_matrix((0, 0))]
)
@pytest.mark.parametrize("options", [{}, {"time_limit": 9, "maximize": True}])
def test_empty_matrices_cost_nothing(empty, options):
    result = fw.solve_qap(empty, empty, **options)
    assert (result.success, result.fun, result.permutation.tolist()) == (True, 0, [])


@pytest.mark.parametrize("method", ["dcfw", "fw"])
def test_a_relaxation_that_is_cut_short_says_so_unless_it_is_only_a_start(method):
    solve = partial(fw.solve_qap, *random_problem(8, "asymmetric"), method=method)
    short, whole = (solve(polish=False, max_oracle_calls=cap) for cap in (3, 10**6))
    assert (short.success, short.status) == (False, "max_iter")
    assert "max_oracle_calls=3" in short.message
    assert whole.success
    assert short.nlmo < whole.nlmo < 10**6
    assert solve(max_oracle_calls=3).success
    assert solve(polish=False, max_oracle_calls=3, time_limit=0.01).success


def test_the_command_takes_the_cap_and_names_an_instance_that_reaches_it(tmp_path, capsys):
    (tmp_path / "a.dat").write_text(" ".join(map(str, [8, *np.ravel(random_problem(8, "asymmetric"))])))
    words = ["qap", str(tmp_path / "a.dat"), "--no-polish", "--json", str(tmp_path / "out.json")]
    for cap, status in (("3", "max_iter"), ("1000000", "finished")):
        assert main([*words, "--max-oracle-calls", cap]) == 0
        assert json.loads((tmp_path / "out.json").read_text())[0]["status"] == status
        assert ("a: the relaxation has not converged" in capsys.readouterr().err) == (cap == "3")


def test_a_time_limit_returns_the_best_of_its_starts():
    result = fw.solve_qap(*random_problem(12, "asymmetric"), time_limit=0.5)
    assert result.success
    assert (
        result.fun
        == result.history["fun"].min()
        == cost(*random_problem(12, "asymmetric"), result.permutation)
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.zeros((3, 2))}, "A must be a square matrix, got shape (3, 2)"),
        ({"B": np.zeros((2, 2))}, "(3, 3) and (2, 2)"),
        ({"B": np.diag([0, np.nan, 0])}, "B must be finite, got nan at (1, 1)"),
        ({"partial_match": [(0, 3)]}, "from 0 to 2, got [[0, 3]]"),
        ({"partial_match": [(0, 1), (2, 1)]}, "each column once"),
        ({"method": "faq"}, "unknown method 'faq'"),
        ({"time_limit": -1}, "got -1"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        fw.solve_qap(**{"A": SAMPLE_A, "B": SAMPLE_B, **changes})


@pytest.mark.parametrize(
    "data",
    [
        SAMPLE.replace("\n", "\r\n").encode("utf-8-sig"),
        SAMPLE.encode("utf-16"),
        SAMPLE.replace("3\n", "3 61\n", 1).encode(),
        SAMPLE.replace("\n", " ").encode(),
        SAMPLE.replace(" ", "\n\t").encode(),
    ],
)
def test_files_as_people_have_them(data, tmp_path):
    (tmp_path / "a.dat").write_bytes(data)
    assert [matrix.tolist() for matrix in fw.read_qaplib(tmp_path / "a.dat")] == [SAMPLE_A, SAMPLE_B]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SAMPLE[:-3], "needs 18 matrix entries, found 17"),
        (SAMPLE + "1", "found 19"),
        (SAMPLE.replace("3\n", "3 61\n", 1)[:-3], "found 17"),
        ("1000000 1 2 3", "needs 2,000,000,000,000 matrix entries, found 3"),
        (SAMPLE.replace("9", "nan"), "line 8: 'nan' is not a number"),
        (SAMPLE.replace("9", "1,5"), "'1,5' is not a number"),
        ("", "got nothing"),
    ],
)
def test_a_bad_file_is_one_line_and_status_2(text, message, tmp_path, capsys):
    (tmp_path / "a.dat").write_text(text)
    assert main(["qap", str(tmp_path / "a.dat")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_the_command_prints_the_error_and_writes_json(tmp_path, capsys):
    best = min(cost(SAMPLE_A, SAMPLE_B, p) for p in itertools.permutations(range(3)))
    (tmp_path / "a.dat").write_text(SAMPLE)
    (tmp_path / "a.sln").write_text(f"3 {best / 2}\n3,1,2\n")
    assert main(["qap", str(tmp_path / "a.dat"), "--json", str(tmp_path / "out.json")]) == 0
    assert "100.000%" in capsys.readouterr().out
    (row,) = json.loads((tmp_path / "out.json").read_text())
    assert row["cost"] == best == cost(SAMPLE_A, SAMPLE_B, row["permutation"])


def test_every_qaplib_file_reads_to_its_published_cost(qaplib):
    assert len([fw.read_qaplib(path) for path in qaplib.glob("*.dat")]) == 91
    for path in qaplib.glob("*.sln"):
        (a, b), (best, p) = fw.read_qaplib(path.with_suffix(".dat")), fw.read_qaplib_solution(path)
        assert best in [np.sum(a * b[np.ix_(q, q)]) for q in (p, np.argsort(p))], path.name


@pytest.mark.parametrize("name", ["nug12", "had14", "esc16f"])
def test_small_qaplib_instances_reach_their_optimum(qaplib, name):
    result = fw.solve_qap(*fw.read_qaplib(qaplib / f"{name}.dat"), max_oracle_calls=100)
    assert result.fun == fw.read_qaplib_solution(qaplib / f"{name}.sln")[0]
