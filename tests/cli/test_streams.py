import io
import logging
import re
import sys
import warnings

import pytest

from ctds_dask.cli import main
from ctds_dask.cli.streams import escaped_streams
from ctds_dask.compute import progress
from ctds_dask.logs import log, printable
from tests.support import CRS, ctds, make_fixes, write_study

ODD = "a\x1b[2J\x1b]0;title\x07\x9b\u202eb"
SHOWN = r"a\x1b[2J\x1b]0;title\x07\x9b\u202eb"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def colours_on_and_log_restored(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    for name in ("NO_COLOR", "FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)
    for name in ("handlers", "propagate"):
        monkeypatch.setattr(log, name, getattr(log, name))
    level = log.level
    yield
    log.setLevel(level)


def printed_to(stream, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "stderr", stream)
        with pytest.raises(SystemExit) as end:
            main([str(argument) for argument in arguments])
    return end.value.code


def assert_escaped(text):
    assert SHOWN in text
    assert not re.search(r"\x1b\[2J|\x1b\]|[\x07\x9b\u202e]", text)


def test_letters_stay_and_every_control_character_is_shown():
    assert printable("Ψ 鹿 é\\n\tx\n") == "Ψ 鹿 é\\n\tx\n"
    assert printable("\0\r\b\x7f\x85\u2028\u2066") == r"\x00\r\x08\x7f\x85\u2028\u2066"


@pytest.mark.slow
def test_check_escapes_ids_and_columns_and_keeps_its_colours(tmp_path):
    study = write_study(tmp_path, make_fixes((ODD, "b"), 12).assign(**{ODD: 1}))
    screen = Terminal()
    assert printed_to(screen, "check", study) == 0
    assert_escaped(screen.getvalue())
    assert f"Columns left: {SHOWN}." in screen.getvalue()
    assert "\x1b[32mThe study is valid." in screen.getvalue()


def test_read_escapes_on_a_terminal_and_keeps_the_ids_in_a_file(tmp_path):
    make_fixes((ODD,), 6).assign(**{ODD: 1}).to_csv(file := tmp_path / "fixes.csv", index=False)
    screen = Terminal()
    assert printed_to(screen, "read", file, "--crs", CRS) == 0
    assert_escaped(screen.getvalue())
    call = ctds("read", file, "--crs", CRS)
    assert f"\n{ODD},2024" in call.out
    assert_escaped(call.err)


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
@pytest.mark.parametrize(
    "arguments", [["status", ODD], ["init", ODD], ["--debug", "pull", 1, ODD], ["schema", "study", ODD]]
)
def test_errors_are_escaped(stream, arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    screen = stream()
    assert printed_to(screen, *arguments) == 2
    assert_escaped(screen.getvalue())


def test_a_bar_is_drawn_with_its_label_and_a_warning_escaped(monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with escaped_streams(), progress.Progress(bars=True).stage(ODD, 1):
        sys.stderr.write(warnings.formatwarning(ODD, UserWarning, "file", 1))
    assert_escaped(screen.getvalue())
    assert f"UserWarning: {SHOWN}" in screen.getvalue()
    assert "\x1b[?25l" in screen.getvalue()  # The bar hides the cursor.


def test_a_library_that_kept_the_stream_can_reset_the_colours_at_exit(capsys):
    with escaped_streams():
        kept = sys.stdout
    kept.write("\x1b[0m")
    assert capsys.readouterr().out == "\x1b[0m"


def test_log_lines_are_escaped_outside_the_command_line_too():
    log.handlers = [logging.StreamHandler(lines := io.StringIO())]
    log.warning("%s", ODD, exc_info=ValueError(ODD))
    assert lines.getvalue() == f"{SHOWN}\nValueError: {SHOWN}\n"


@pytest.mark.slow
def test_a_code_page_without_greek_stops_no_command(tmp_path):
    study = write_study(tmp_path, make_fixes(("Ψ", "b"), 12))
    for arguments, code in [(["check", study], 0), (["status", "Ψ"], 2)]:
        file = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
        assert printed_to(file, *arguments) == code
        assert rb"\u03a8" in file.buffer.getvalue()


def test_a_password_among_the_arguments_is_not_printed():
    call = ctds("schema", "https://me:12345678 open sesame@localhost/study")
    assert "there is no schema" in call.err
    assert "sesame" not in call.err
