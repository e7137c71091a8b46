"""The examples, the benchmarks and the code in the docs all run, and print what they promise."""

import doctest
import gzip
import re
import runpy
import sys
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
import pytest
import scipy.io
import torch

import torch_istiefel as ist
from examples.canonical_correlation import by_optimization
from examples.edges import read_edges
from examples.matrix_market import read

from .devices import skip_if_emulated
from .problems import trace_of_water
from .support import close

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text("utf-8")
]


@pytest.fixture
def run(monkeypatch, capsys, tmp_path, device):
    def run(name, *arguments, on=device):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments), "--device", on])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def numbers(pattern, output):
    found = [float(value) for value in re.findall(pattern, output)]
    assert found
    return found


def test_demo(run, tmp_path):
    output = run("demo")
    exact, *found = numbers(r"(0\.\d{12})", output)
    close(found, [exact] * 3, 1e-10)
    assert numbers(r"accuracy ([\d.]+)%", output)[-1] >= 95 and (tmp_path / "output/demo.png").exists()


def test_reproduce_paper(run, tmp_path):
    rows = [line.split("|") for line in run("reproduce_paper").splitlines() if re.match(r"\| (Eucl|gcan)", line)]
    assert len(rows) == 8 and all(float(row[3]) < 1e-6 and float(row[5]) < 1e-12 for row in rows)
    assert len(list(tmp_path.glob("output/*.png"))) == 2


def test_the_demo_and_the_paper_give_the_results_of_the_cpu(run, device):
    if device == "cpu":
        pytest.skip("it takes two devices")
    for name, pattern in ("demo", r"(0\.\d{12})"), ("reproduce_paper", r"\| (?:Eucl|gcan)[^|]*\| (\S+)"):
        close(numbers(pattern, run(name)), numbers(pattern, run(name, on="cpu")), 1e-6)


def test_hyperbolic_network(run):
    output = run("hyperbolic_network")
    assert numbers(r"(\d+) of 34", output)[0] >= 32 and numbers(r"hyperboloid: (\S+)", output)[0] < 1e-5


def test_character_transformer(run, tmp_path, monkeypatch):
    for name in sorted(topics)[::6]:  # The held-out topics. Scoring them whole takes longer than the training.
        monkeypatch.setitem(topics, name, topics[name][:200])
    losses = numbers(r"held-out loss ([\d.]+)", run("character_transformer", "--steps", 10))
    assert max(losses) < 4.2 and (tmp_path / "output/character_transformer.png").exists()  # Guessing gives 4.6.


def test_symplectic_reduction(run, tmp_path):
    output = run("symplectic_reduction")
    ours, plain = numbers(r"energy drift (\S+),", output)
    assert ours < 1e-5 and plain > 100 * ours and (tmp_path / "output/symplectic_reduction.png").exists()


def test_hierarchy(run, tmp_path):
    (tmp_path / "tree.csv").write_text("child,parent\n" + "".join(f"n{i},n{(i - 1) // 3}\n" for i in range(1, 40)))
    ours, _ = numbers(r"mean rank (\S+)", run("hierarchy", tmp_path / "tree.csv", "--epochs", 300, "--geoopt"))
    assert ours < 2 and (tmp_path / "output/hierarchy.png").exists()


@pytest.mark.parametrize(
    "content",
    [
        "child,parent\né,b\nb,c\n".encode("utf-8-sig"),
        "é\tb\r\n\r\nb\tc\r\n".encode("utf-16"),
        "Mammals\n\nNote;Parent ;Child\nx;b;é\n;c;b\n;;c\n".encode("cp1252"),
    ],
    ids=["bom", "utf-16 with no header", "a title, semicolons, other columns and a root"],
)
def test_edge_files_as_people_save_them(content, tmp_path):
    (tmp_path / "edges.csv").write_bytes(content)
    assert read_edges(tmp_path / "edges.csv") == [("é", "b"), ("b", "c")]


@pytest.mark.parametrize(
    "text, words",
    [("from,to\na,b\n", "If it is a header"), ("a,b,1\n", "too many columns"), ("a,b\nb,a\n", "its own ancestor")],
)
def test_an_unclear_hierarchy_is_refused(text, words, run, tmp_path):
    (tmp_path / "edges.csv").write_text(text)
    with pytest.raises(SystemExit, match=words):
        run("hierarchy", tmp_path / "edges.csv")


def test_canonical_correlation(run):
    assert numbers(r"largest difference: (\S+)", run("canonical_correlation"))[0] < 1e-8


def test_canonical_correlations(problem):
    pair = problem("two_views")
    close(by_optimization(*map(torch.tensor, pair.views()), 5), pair.answer, 1e-9)


def test_matrix_market_on_water(run, problem):
    water = problem("water")
    half = scipy.io.mminfo(*water.files)[0] // 2
    output = run("matrix_market", *water.files, "--signature", half, half, "--positive", 3, "--negative", 2)
    assert f"min tr(XᵀMX): {trace_of_water(water):.10g}\n" in output


def test_matrix_market_on_stiffness_and_mass(run, problem):
    files, exact = problem("lund")
    found = run("matrix_market", *files, "--positive", 4).splitlines()[0].split()[1:]
    close([float(value) for value in found], exact, 1e-9)


TEXT = "%%MatrixMarket matrix coordinate real symmetric\n% é\n2 2 3\n1 1 2.5e1\n2 1 -1\n2 2 +3\n"


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", " \r\n\r\n").encode(),
        TEXT.replace("2.5e1", "2.5D+01").encode(),
        gzip.compress(TEXT.encode(), mtime=0),
    ],
    ids=["bom", "utf-16", "cp1252", "blank lines", "fortran", "gzip"],
)
def test_matrix_market_files_as_people_save_them(content, tmp_path):
    (tmp_path / "M.mtx").write_bytes(content)
    assert read(tmp_path / "M.mtx", "cpu").to_dense().tolist() == [[25, -1], [-1, 3]]


def test_a_decimal_comma_is_not_guessed(run, tmp_path):
    (tmp_path / "M.mtx").write_text(TEXT.replace("2.5e1", "2,5"), "utf-8")
    with pytest.raises(SystemExit, match="line 4.*2,5"):
        run("matrix_market", tmp_path / "M.mtx", "--signature", 2, 0)


@pytest.mark.filterwarnings("ignore")
def test_benchmarks_run(monkeypatch, tmp_path, device):
    skip_if_emulated(True, "a benchmark starts processes, which have no such device")
    arguments = ["--quick", "--device", device, "--output", str(tmp_path), "--data", str(tmp_path / "none")]
    monkeypatch.setattr(sys, "argv", ["benchmarks", *arguments])
    pytest.importorskip("benchmarks.__main__").main()
    rows = [line.split("|") for line in (tmp_path / "benchmarks.md").read_text("utf-8").splitlines()]
    ratios = [float(row[5]) for row in rows if len(row) > 5 and row[1].strip() not in ("work", "---")]
    assert len(ratios) > 15 and all(0 < ratio < np.inf for ratio in ratios) and (tmp_path / "benchmarks.png").exists()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ist.__all__)
def test_the_examples_in_the_docstrings(name, seed):
    torch.manual_seed(seed)
    public = getattr(ist, name)
    example = doctest.DocTestParser().get_doctest(public.__doc__, {"torch": torch, "ist": ist}, name, None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_the_docs(page, monkeypatch, tmp_path):
    """A page's blocks run in order, with their own asserts."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    assert "assert " in code
    exec(compile(code, page.name, "exec"), {"__name__": "docs"})
    assert torch.get_default_dtype() is torch.float32
