"""Training with a second process gives the same model, whatever becomes of that process."""

import os
import signal
import subprocess
import sys
from dataclasses import replace
from operator import methodcaller

import pytest

import dolfinx_ddvs as ddvs
from cases import examples
from dolfinx_ddvs.fom import helper, multigrid, operators


@pytest.fixture
def processes(monkeypatch):
    """The helpers that start, where even a small mesh iterates and has two cores."""
    for name in "SMALLEST", "FEW_SOLVES", "WIDEST_BY_CHOICE":
        monkeypatch.setattr(multigrid, name, 0)
    monkeypatch.setattr(operators, "LARGE", 0)
    monkeypatch.setattr(operators, "worker_count", lambda: 2)
    started, start = [], subprocess.Popen

    def watched(command, **options):
        process = start(command, **options)
        started.extend([process] * (helper.__name__ in command))
        return process

    monkeypatch.setattr(subprocess, "Popen", watched)
    return started


def watch_answers(monkeypatch, before=lambda count: None):
    answers, ask = [], helper.Helper.ask
    receive = helper._Line.receive

    def asked(*arguments):
        before(len(answers))
        ask(*arguments)

    def received(line):
        answers.append(receive(line))
        return answers[-1]

    monkeypatch.setattr(helper.Helper, "ask", asked)
    monkeypatch.setattr(helper._Line, "receive", received)
    return answers


@pytest.mark.parametrize("fate", ["lives", "is killed", "cannot start", "has no room"])
def test_the_model_is_the_same_whatever_becomes_of_the_helper(fate, processes, monkeypatch):
    problem = replace(examples.disc(8), t_end=1.0).problem()
    with monkeypatch.context() as patch:
        patch.setattr(operators, "worker_count", lambda: 1)
        alone = ddvs.reduce(problem, 1e-3)
    assert not processes

    def before(count):
        if fate == "is killed" and count == 5 and processes[0].returncode is None:
            os.kill(processes[0].pid, signal.SIGKILL)
            processes[0].wait()

    answers = watch_answers(monkeypatch, before)
    if fate == "cannot start":
        monkeypatch.setattr(sys, "executable", "no such program")
    if fate == "has no room":
        monkeypatch.setattr(operators, "BYTES_PER_ENTRY", 1e15)
    model = ddvs.reduce(problem, 1e-3)
    solved = sum(each is not None for each in answers)
    assert solved > 20 if fate == "lives" else solved == 4 * (fate == "is killed")
    assert all(each.returncode is not None for each in processes)
    assert model.size == alone.size
    assert model.validate(problem, 2).max_error <= 1e-3


def test_a_failed_job_has_no_answer_and_an_unread_one_does_not_answer_the_next(processes):
    second = helper.Helper()
    for key in 0, 1:
        second.make(key, list)
    second.tell(0, methodcaller("append", 7))
    second.ask(1, methodcaller("pop"))
    assert second.answer() is None
    second.ask(0, len)
    second.ask(0, sum)
    assert second.answer() == 7
    second.close()
    assert processes[0].returncode is not None


@pytest.mark.skipif(sys.platform != "linux", reason="the score is Linux's")
def test_the_helper_alone_asks_to_be_ended_first():
    ours, second = helper.FIRST_TO_GO.read_text(), helper.Helper()
    second.make(0, helper.FIRST_TO_GO.read_text)
    second.ask(0, int)
    assert second.answer() == 1000
    assert helper.FIRST_TO_GO.read_text() == ours
    second.close()


def test_ctrl_c_in_a_message_ends_the_helper(processes, monkeypatch):
    second = helper.Helper()
    second.make(0, list)

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(helper._Line, "write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        second.ask(0, len)
    assert processes[0].returncode is not None
    second.ask(0, len)
    assert second.answer() is None
