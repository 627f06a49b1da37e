import re
import time

import pytest

import bayes_spfa as bs
from bayes_spfa._execution import progress
from tests.helpers import ignoring, small_model


@pytest.fixture(autouse=True)
def no_terminal(monkeypatch):
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)


def test_without_a_terminal_lines_come_while_the_work_runs(capsys, monkeypatch):
    monkeypatch.setattr(progress, "HEARTBEAT", 0.05)
    with bs.show_progress():
        for done in range(3):
            progress.advance("Chains", done, 4)
        text = ""
        for _ in range(6000):
            if "Chains: 2 of 4; still working" in text:
                break
            time.sleep(0.01)
            text += capsys.readouterr().err
        progress.advance("Chains", 4, 4)
    lines = (text + capsys.readouterr().err).splitlines()
    assert all(re.fullmatch(r"\[\d+:\d\d\] [ -~]+", line) for line in lines)
    stages = [line.partition(" ")[2] for line in lines if "still working" not in line]
    assert "Chains: 2 of 4; still working" in text
    assert stages == ["Chains: 0 of 4", "Chains: done"]


def test_long_work_is_announced_before_it_begins(pml, capsys, monkeypatch):
    monkeypatch.setattr(type(pml._refit.objective()), "seconds", lambda *_: 0.1)
    with bs.show_progress(), ignoring(bs.ConvergenceWarning):
        small_model().fit(starts=1).sample(20, chains=1, tune=20)
    text = capsys.readouterr().err
    assert text.index("The penalized fit is expected to take 25 seconds to 8 minutes.") < text.index(
        "Choosing"
    )
    advice = "--method laplace, or fit.laplace(), answers in seconds."
    assert text.index(f"Sampling is expected to take 20 seconds to 2 minutes. {advice}") < text.index(
        "Warm-up"
    )


def test_short_work_is_not_announced(pml, capsys, monkeypatch):
    monkeypatch.setattr(type(pml._refit.objective()), "seconds", lambda *_: 0.001)
    with bs.show_progress():
        pml.bootstrap(2)
    assert "expected" not in capsys.readouterr().err


def test_a_terminal_gets_bars(capsys, monkeypatch):
    for name, value in (("FORCE_COLOR", "1"), ("TERM", "xterm")):
        monkeypatch.setenv(name, value)
    with bs.show_progress():
        progress.announce("[bold] work", 60, 7200)
        progress.advance("Chains", 1, 4)
    text = capsys.readouterr().err
    assert "[bold] work is expected to take 60 seconds to 2 hours." in text
    assert "1/4" in text
