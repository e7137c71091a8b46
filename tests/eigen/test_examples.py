"""The examples that read a user's file and call `eigenpairs`."""

import re
import sys
from pathlib import Path

import pytest
import scipy.io

from examples import matrix_market, spin_waves

from ..problems import LUVO3
from ..support import close

PEAKS = [[0, 1, 2, 28.311], [0, 1, 2.9, 5.697], [0, 1, 2.9, 10.391], [0, 1.5, 3.5, 33.431]]
TEXT = "h,k,l,energy_meV\n" + "".join(",".join(map(str, peak)) + "\n" for peak in PEAKS)


@pytest.fixture
def run(monkeypatch, capsys, tmp_path, device):
    def run(example, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(Path(example.__file__).parent)
        monkeypatch.setattr(sys, "argv", ["example", *map(str, arguments), "--device", device])
        example.main()
        return capsys.readouterr().out

    return run


def errors(output):
    found = [float(value) for value in re.findall(r"= +(\S+) meV", output)]
    return [abs(a - b) for a, b in zip(found, LUVO3, strict=True)]


def test_spin_waves_recover_the_published_fit(run, problem, tmp_path):
    output = run(spin_waves, *problem("magnons").files)
    assert max(errors(output)) <= 1e-3 and int(re.findall(r"(\d+) evaluations", output)[0]) <= 60
    assert "simulated" not in output and (tmp_path / "output/spin_waves.png").exists()


def test_spin_waves_with_no_file(run):
    output = run(spin_waves)
    assert "simulated" in output and max(errors(output)) < 0.03


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace(",", "\t").encode("utf-16"),
        ("Mesures d'été\n\n" + TEXT.replace(",", ";").replace(".", ",")).encode("cp1252"),
        TEXT.partition("\n")[2].replace(",", "  ").replace("\n", "\r\n# a comment\r\n").encode(),
        "\n".join(",".join(["note", *line.split(",")[::-1]]) for line in TEXT.splitlines()).encode(),
    ],
    ids=["bom", "utf-16 tabs", "title and decimal commas", "no header", "other columns"],
)
def test_peaks_as_people_save_them(content, tmp_path):
    (tmp_path / "peaks.csv").write_bytes(content)
    assert spin_waves.read(tmp_path / "peaks.csv") == PEAKS


@pytest.mark.parametrize(
    "text, cause",
    [
        (TEXT.replace("0,1,2,", "#N/A,1,2,"), "line 2"),
        (TEXT.replace("28.311", "28,311"), "line 2"),
        (TEXT.replace("meV", "THz"), "must be in meV"),
        (TEXT + 3 * "0,1,2.9,7\n", "more peaks at q"),
        ("", "needs a header"),
    ],
)
def test_peaks_that_cannot_be_read(text, cause, run, tmp_path):
    (tmp_path / "peaks.csv").write_text(text, "utf-8")
    with pytest.raises(SystemExit, match=cause):
        run(spin_waves, "peaks.csv")


def test_matrix_market_on_a_complex_file(run, problem):
    (file,), exact = problem("bethe_salpeter")
    half = scipy.io.mminfo(file)[0] // 2
    output = run(matrix_market, file, "--signature", half, half, "--positive", 2)
    close([float(value) for value in output.splitlines()[0].split()[1:]], exact[:2], 3e-6)
