"""Every experiment that takes `--device` uses it, and `make gpu` makes its table."""

import ast
import os
import subprocess
from functools import wraps
from pathlib import Path

import pytest
import torch

import experiments
import torchsmc
from experiments.benchmarks import gpu as benchmark
from tests.support import Z
from torchsmc.gibbs.chains import Chains

ROOT = Path(experiments.__file__).parent
SOURCES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path.read_text("utf-8")
    for path in sorted(ROOT.rglob("*.py"))
}
PROGRAMS = [name for name, text in SOURCES.items() if "make_parser(__doc__" in text]
ONLY_ON_THE_CPU = ("headline", "topics", "brown")


def ignored_devices(source):
    """The lines of a program that takes `--device` at which it would be lost."""
    nodes, lines = list(ast.walk(ast.parse(source))), []
    if not any(isinstance(n, ast.Attribute) and ast.unparse(n) == "args.device" for n in nodes):
        lines.append(0)
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        is_fit = any(ast.unparse(each) == "torchsmc.regress" for each in (call.func, *call.args))
        if is_fit and not {"device", None} & {each.arg for each in call.keywords}:
            lines.append(call.lineno)
    return lines


def test_each_program_reads_its_device_and_hands_it_to_regress():
    assert len(PROGRAMS) > 30
    assert {name: at for name in PROGRAMS if (at := ignored_devices(SOURCES[name]))} == {}
    assert ignored_devices("args.seed\ntimed(torchsmc.regress, rows, seed=0)") == [0, 2]


class Reached(BaseException):
    """The first work of an experiment, with its device."""


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", PROGRAMS)
def test_each_programs_first_work_is_on_its_device(name, gpu, monkeypatch, tmp_path, capsys):
    def stopping(method):
        @wraps(method)  # `regress` reads its options from the signature
        def stop(_, model, *arguments, **options):
            raise Reached(model.device)

        return stop

    def process(command, *arguments, **options):
        raise Reached(command)

    def launch(function, args, options, result):
        if gpu.launches > 20:  # work that needs no sampler
            raise Reached("cuda")
        return result

    module = pytest.importorskip(name)
    if "add_data_flag(" in SOURCES[name] and "TORCHSMC_DATA" not in os.environ:
        pytest.skip("set TORCHSMC_DATA to the folder of public data sets")
    for owner in (torchsmc.ParticleFilter, torchsmc.GibbsSampler, Chains):
        monkeypatch.setattr(owner, "__init__", stopping(owner.__init__))
    monkeypatch.setattr(subprocess, "Popen", process)
    monkeypatch.setattr(gpu, "_noted", launch)
    monkeypatch.setattr(benchmark, "runs", lambda fit, at, *_: at.type == "cuda" and fit(at, 0))
    size = ["--size", "5" if "percent of" in SOURCES[name] else "200"]
    refuses = name.endswith(ONLY_ON_THE_CPU)
    with pytest.raises(SystemExit if refuses else Reached) as stop, benchmark.within(60):
        module.main(["--device", "cuda", "--out", str(tmp_path), *size])
    assert "cpu" in capsys.readouterr().err.lower() if refuses else "cuda" in str(stop.value)


def table_of(folder, *flags):
    benchmark.main([*flags, "--out", str(folder)])
    lines = (folder / "table.md").read_text().splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def test_the_table_of_times(gpu, tmp_path):
    header, _, line = table_of(tmp_path, "--cases", "logistic", "--size", "0")
    assert "a pretend GPU" in header[4] and gpu.launches > 1000
    assert float(line[6]) == pytest.approx(float(line[3]) / float(line[5]), rel=0.01)
    assert 0 < float(line[7]) < Z


def test_a_fit_that_takes_too_long_is_stopped(tmp_path):
    flags = ["--cases", "garch", "--device", "cpu", "--limit", "0.002"]
    assert table_of(tmp_path, *flags)[2][2:] == ["over 0.001", "", "over 0.001", "", "", ""]


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_without_a_gpu_it_says_so(capsys):
    with pytest.raises(SystemExit):
        benchmark.main([])
    assert "no CUDA GPU" in capsys.readouterr().err
